"""Actions that move people, repeat, or round."""

import numpy as np
import pytest
from scipy import stats

import hivstoch as hs
from tests.support import fault, model, moments_agree, values

METHODS = ["exact", "tau", "agents"]
each_method = pytest.mark.parametrize("method", METHODS)


def without_events(initial, *actions, until=3, **more):
    """A model in which only the actions change anything."""
    events = {f"{next(iter(initial))} ->": "0"}
    return model(initial, events, until=until, every=1, actions=list(actions), **more)


def both(document, key, method, **settings):
    """A variable's path in the ODE, after checking that a replicate takes the same one."""
    path = hs.run(document, method=method, replicates=1, seed=1, **settings).trajectories[key]
    assert hs.ode(document, **settings)[key].tolist() == pytest.approx(path.tolist())
    return path.tolist()


def moves(document):
    people = hs.run(document, people=True, replicates=1, seed=1).people
    acted = people.query("event == 'action'").astype({"from": object, "to": object}).fillna("")
    return acted.groupby(["from", "to"]).size().to_dict()


@each_method
def test_a_share_moves_each_person_by_chance(method):
    action = {"at": [1, 2], "move": "S -> P", "share": 0.3}
    document = without_events({"S": 50, "P": 0}, action, outputs={"n": {"count": "S -> P"}})
    result = hs.run(document, method=method, replicates=1500, seed=1)
    assert moments_agree(values(result, "P"), 25.5, np.sqrt(50 * 0.51 * 0.49))
    assert (values(result, "n") == values(result, "P")).all()
    assert (values(result, "S") + values(result, "P") == 50).all()
    assert hs.ode(document)["n"].tolist() == pytest.approx([0, 15, 25.5, 25.5])


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_a_replicate_s_share_depends_on_the_seed_and_its_number_alone(method):
    document = model(
        {"S": 500, "P": 0},
        {"P -> S": "P"},
        until=3,
        actions=[{"when": "P < 20", "move": "S -> P", "share": 0.2}],
    )
    few, many = (hs.run(document, method=method, replicates=n, seed=1) for n in (3, 40))
    assert few.trajectories.equals(many.trajectories.head(6))
    assert len(set(values(many, "P"))) > 10


def test_a_share_of_a_vast_population():
    document = without_events({"S": 1e13, "P": 0}, {"at": 1, "move": "S -> P", "share": 0.3})
    result = hs.run(document, method="tau", replicates=500, seed=1)
    assert moments_agree(values(result, "P"), 3e12, np.sqrt(2.1e12))


@each_method
def test_a_count_is_scaled_and_moves_at_most_those_who_are_there(method):
    document = without_events(
        {"S": 10, "P": 0}, {"at": 1, "every": 1, "move": "S -> P", "count": 4}
    )
    assert both(document, "P", method, scale=3) == [0, 12, 24, 30]


@each_method
def test_repeats_meet_their_rows_in_calendar_years(method):
    action = {"at": 2010.1, "every": 0.1, "until": 2010.7, "move": "-> P", "count": 1}
    document = without_events({"P": 0}, action) | {
        "run": {"start": 2010, "until": 2011, "every": 0.1}
    }
    assert both(document, "P", method) == [0, 1, 2, 3, 4, 5, 6, 7, 7, 7, 7]


@each_method
def test_the_moves_of_one_action_take_no_one_twice(method):
    action = {"at": 1, "every": 1, "move": ["A -> B", "B -> C", "C ->"], "share": 1}
    assert both(without_events({"A": 5, "B": 7, "C": 0}, action), "C", method) == [0, 7, 5, 0]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"at": 1, "move": "S -> P"}, "needs `share` or `count`"),
        ({"at": 1, "move": "S -> P", "share": 30}, "between 0 and 1"),
        ({"at": 1, "move": "S -> P", "share": "S/2"}, "share of 5, which is not from 0 to 1"),
        ({"at": 1, "move": "S -> P", "count": 2.5}, "a fractional count"),
        ({"at": 1, "move": "S -> Q", "count": 1}, "'Q' is not in"),
        ({"at": 1, "move": "-> P", "share": 0.5}, "no one to take a share of"),
        ({"at": 1, "move": "2 S -> P", "count": 1}, "should take a person"),
        ({"at": [1, 1], "set": {"S": 1}}, "same time twice"),
        ({"at": [], "set": {"S": 1}}, "empty list"),
        ({"at": 1, "every": 0, "set": {"S": 1}}, "above zero"),
        ({"at": 1, "every": 1e-9, "set": {"S": 1}}, "repeats more than the limit"),
        ({"when": "S > 1", "every": 1, "set": {"S": 1}}, "only to an action with `at`"),
    ],
)
def test_a_faulty_action_is_refused(action, message):
    with pytest.raises(hs.InputError, match=message):
        hs.run(without_events({"S": 10, "P": 0}, action), replicates=1)


def test_ageing_keeps_the_infected_apart_from_the_susceptible():
    actions = [
        {"at": 1, "set": {"Sy": 0, "So": "So + Sy"}},
        {"at": 1, "set": {"Iy": 0, "Io": "Io + Iy"}},
    ]
    initial = {"Sy": 100, "Iy": 50, "Io": 0, "So": 0}
    together = {"at": 1, "set": actions[0]["set"] | actions[1]["set"]}
    for some in (actions, [together]):
        document = without_events(initial, *some, infected=["Iy", "Io"])
        assert moves(document) == {("Sy", "So"): 100, ("Iy", "Io"): 50}
        cases = hs.run(document, people=True, replicates=1, seed=1).cases
        assert (len(cases), cases["ended_at"].count()) == (50, 0)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"A": "B", "B": "A"}, {("A", "B"): 10, ("B", "A"): 4}),
        ({"A": "B", "B": 0}, {("A", ""): 10, ("B", "A"): 4}),
        ({"A": 7, "B": 7}, {("A", "B"): 3}),
        ({"A": 0, "B": "B + floor(0.9*A)"}, {("A", "B"): 9, ("A", ""): 1}),
        ({"A": "A + 2", "B": "B - 3"}, {("", "A"): 2, ("B", ""): 3}),
    ],
)
def test_who_goes_where_is_read_from_a_set(changes, expected):
    assert moves(without_events({"A": 10, "B": 4}, {"at": 1, "set": changes})) == expected


def test_a_set_that_hides_who_went_where_is_refused_only_if_that_matters():
    document = without_events(
        {"A": 5, "B": 5, "C": 0, "D": 0}, {"at": 1, "set": {"A": 0, "B": 0, "C": 5, "D": 5}}
    )
    assert both(document, "D", "agents") == [0, 5, 5, 5]
    with pytest.raises(hs.InputError, match=r'without saying who goes where.*move = "'):
        hs.run(document, people=True)


@pytest.mark.parametrize(
    "actions",
    [
        None,
        [{"at": 1, "set": {"R": "R + Q", "Q": "P", "P": 0}}],
        [{"at": 1, "move": ["P -> Q", "Q -> R"], "share": 1}],
        [{"at": 1, "move": ["Q -> R", "P -> Q"], "count": 1000}],
    ],
)
def test_a_cohort_that_enters_a_wait_starts_its_own_clock(actions):
    document = hs.load(fault("cohort-shift-keeps-clock")).to_dict()
    document |= {"actions": actions} if actions else {}
    chance = stats.gamma(10, scale=0.2).cdf(1)
    sd = np.sqrt(2000 * chance * (1 - chance))
    assert hs.ode(document)["Z"].iloc[-1] == pytest.approx(2000 * chance, rel=1e-6)
    assert moments_agree(values(hs.run(document, replicates=200), "Z"), 2000 * chance, sd)


def test_fixed_waits_that_add_up_to_a_row_end_at_that_row():
    result = hs.run(fault("row-misses-fixed-wait"))
    assert set(values(result, "A")) == {10}
    assert result.to_dict()["ended"]["infection"]["probability"] == 1


@each_method
@pytest.mark.parametrize(("name", "moved"), [("floor-under-scale", 300), ("floor-of-product", 100)])
def test_floor_rounds_whole_people(name, moved, method):
    assert both(fault(name), "P", method) == [0, moved, moved]


@each_method
def test_floor_and_ceil_round_scaled_people_in_starts_and_counts(method):
    initial = {"I": "ceil(0.0101*N)", "S": "N - I", "P": 0}
    action = {"at": 1, "move": "S -> P", "count": "2*floor(S/4)"}
    document = without_events(initial, action, parameters={"N": 1}, until=1)
    assert both(document, "I", method, scale=1000) == [11, 11]
    assert both(document, "P", method, scale=1000) == [0, 494]


@each_method
def test_sbml_events_of_one_instant_use_the_values_from_before_it(method):
    result = hs.run(fault("simultaneous-events"), method=method, replicates=300, until=10, seed=1)
    assert result.summary.query("variable == 'Y'")["ode"].iloc[-1] == pytest.approx(5)
    assert moments_agree(values(result, "Y"), 5, np.sqrt(5))


@each_method
@pytest.mark.parametrize(("persistent", "fired"), [(True, 1), (False, 0)])
def test_an_action_that_is_not_persistent_can_be_called_off(persistent, fired, method):
    first = {"when": "X == 1", "set": {"X": 2}}
    second = {"when": "X == 1", "set": {"Y": 1}, "persistent": persistent}
    assert both(without_events({"X": 1, "Y": 0}, first, second), "Y", method)[-1] == fired


@pytest.mark.parametrize("count", ["floor(0.3*S + 0.5)", "2*floor(0.15*N)", "ceil(0.3*S - 0.5)"])
def test_the_usual_ways_to_round_hold_under_scale(count):
    document = without_events(
        {"S": "N", "P": 0}, {"at": 1, "move": "S -> P", "count": count}, parameters={"N": 1}
    )
    assert hs.ode(document, scale=1000)["P"].iloc[-1] == 300


def test_a_rounding_that_cannot_follow_the_scale_is_named():
    document = without_events({"P": 0}, {"at": 1, "move": "-> P", "count": "floor(2.5*t)"})
    with pytest.warns(hs.HivstochWarning, match="In action 1 .* rounds before the scale"):
        hs.ode(document, scale=1000)


@pytest.mark.parametrize(
    ("changes", "is_clear"),
    [
        ({"A": "(1 - q)*A + 7", "B": "B + q*A"}, True),
        ({"A": "7", "B": "B + A"}, True),
        ({"A": "7", "B": "B + floor(q*A)"}, False),
        ({"A": "q*A + 7"}, False),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_newcomers_never_take_over_the_clocks_of_those_who_leave(changes, is_clear):
    document = without_events(
        {"A": 20, "B": 0}, {"at": 2, "set": changes}, until=5, parameters={"q": 0.5}
    )
    document["events"] = {"end": {"move": "A ->", "wait": {"distribution": "fixed", "mean": 4}}}
    if is_clear:
        assert set(values(hs.run(document, replicates=3), "A")) == {7}
    else:
        with pytest.raises(hs.InputError, match="how long they have waited"):
            hs.run(document, replicates=3)
