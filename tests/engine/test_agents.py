import numpy as np
import pytest
from scipy import stats

import hivstoch as hs
from tests.support import case, model, moments_agree, same_distribution, values


@pytest.mark.parametrize(
    ("name", "until", "replicates"),
    [("sicat", 30, 4000), ("screening", 0.6, 300), ("slita", 0.002, 100), ("seir", 0.2, 60)],
)
def test_agents_and_exact_agree_in_distribution(name, until, replicates):
    agents, exact = (
        hs.run(name, until=until, every=until, method=method, replicates=n, seed=seed)
        for method, n, seed in (("agents", replicates, 1), ("exact", 2000, 2))
    )
    keys = agents.trajectories.columns[2:]
    assert [
        key for key in keys if not same_distribution(values(agents, key), values(exact, key))
    ] == []


EVENTFUL = {
    "infected": ["E", "I"],
    "initial": {"S": 60, "E": 0, "I": 3, "R": 0},
    "schedules": {"beta": {"times": [0, 9], "values": [0.03, 0.01], "between": "linear"}},
    "events": {
        "birth": {"move": "-> S", "rate": "4"},
        "infection": {"move": "S + I -> E + I", "rate": "beta*S*I"},
        "onset": {"move": "E -> I", "wait": {"distribution": "fixed", "mean": 1}},
        "clearance": {"move": "E -> S", "wait": {"distribution": "lognormal", "mean": 2, "sd": 2}},
        "recovery": {"move": "I -> S", "wait": {"distribution": "gamma", "mean": 3, "shape": 2}},
        "death": {"move": "I ->", "rate": "0.1*I"},
    },
    "actions": [
        {"at": 4, "set": {"I": "floor(I/2)", "R": "R + I - floor(I/2)"}},
        {"when": "R > 0", "set": {"I": "I + 2", "S": "max(S - 5, 0)"}},
    ],
    "run": {"until": 10, "every": 1},
}


@pytest.mark.filterwarnings("ignore:The ODE")
@pytest.mark.parametrize(("source", "infectious"), [("sicat", {"I", "C", "A"}), (EVENTFUL, {"I"})])
def test_replaying_the_people_rebuilds_the_trajectories(source, infectious, tmp_path):
    result = hs.run(source, people=True, replicates=30, keep=20, seed=1, out=tmp_path, report=False)
    assert result.trajectories.equals(
        hs.run(source, method="agents", replicates=20, seed=1).trajectories
    )
    compartments, infections = list(result.scenario.compartments), 0
    for replicate, rows in result.trajectories.groupby("replicate"):
        moves = result.people[result.people["replicate"] == replicate].fillna(
            {"from": "", "to": ""}
        )
        assert moves["time"].is_monotonic_increasing
        where = {}
        for move in moves.to_dict("records"):
            assert where.get(move["person"], "") == move["from"]
            if (
                move["from"] == "S"
                and move["to"] in result.scenario.infected
                and move["event"] != "action"
            ):
                assert where[move["infector"]] == move["infector_stage"] in infectious
                infections += 1
            where[move["person"]] = move["to"]
        for key in compartments:
            net = np.cumsum((moves["to"] == key).astype(int) - (moves["from"] == key)).to_numpy()
            assert (
                net[np.searchsorted(moves["time"], rows["time"], side="right") - 1].tolist()
                == rows[key].tolist()
            )
    assert infections == values(result, "infections").sum() > 100


def test_a_first_case_in_sicat():
    """The parts of R0 in the paper's formula, for 190 susceptible people."""
    parts = np.array([0.53213, 0.21912, 0.03938]) * 190 / 189.7762
    result = hs.run(
        hs.load("sicat").set(S=190, I=1, C=0, A=0),
        every=365,
        people=True,
        replicates=10_000,
        seed=1,
    )
    cases = result.cases
    first = cases.loc[cases["initial"], "secondary_cases"]
    error = 4.5 * first.std() / 100
    assert parts.sum() * 0.98 - error < first.mean() < parts.sum() + error
    stages = cases.loc[cases["infector"] == 190, "infector_stage"].value_counts(normalize=True)
    assert stages[["I", "C", "A"]].tolist() == pytest.approx(
        parts / parts.sum(), abs=4.5 * 0.5 / np.sqrt(first.sum())
    )
    assert result.infections_by_stage["share"].tolist() == pytest.approx(
        [*(parts / parts.sum()), 0], abs=0.02
    )


def test_shares_of_the_force_keep_their_common_denominator():
    events = {"S -> E": "S*(1 + 3*A + B)/(2 + A + B)"}
    document = model(
        {"S": 3000, "E": 0, "A": 1, "B": 6}, events, until=30, infected=["E", "A", "B"]
    )
    cases = hs.run(document, people=True, replicates=2, seed=1).cases.query("not initial")
    shares = cases["infector_stage"].fillna("outside").value_counts(normalize=True)
    assert dict(shares) == pytest.approx(
        {"outside": 0.1, "A": 0.3, "B": 0.6}, abs=4.5 * 0.5 / np.sqrt(6000)
    )


@pytest.mark.filterwarnings("ignore:The ODE")
@pytest.mark.parametrize(
    ("wait", "law"),
    [
        ({"distribution": "gamma", "mean": 2, "sd": 1}, stats.gamma(4, scale=0.5)),
        (
            {"distribution": "weibull", "mean": 2, "shape": 2},
            stats.weibull_min(2, scale=4 / np.sqrt(np.pi)),
        ),
        (
            {"distribution": "log-normal", "mean": 2, "sd": 2},
            stats.lognorm(np.sqrt(np.log(2)), scale=np.sqrt(2)),
        ),
    ],
)
def test_a_wait_is_timed_from_entry_and_is_censored_at_the_end(wait, law):
    events = {"in": {"move": "-> I", "rate": "50"}, "on": {"move": "I -> A", "wait": wait}}
    document = {
        "infected": ["I", "A"],
        "initial": {"I": 0, "A": 0},
        "events": events,
        "run": {"until": 300, "every": 300},
    }
    result = hs.run(document, people=True, replicates=1, seed=1)
    waits = result.time_to("A").assign(began=result.cases["infected_at"])
    assert stats.kstest(waits.query("began < 150")["duration"], law.cdf).pvalue > 1e-5
    censored = waits.query("outcome == 'censored'")
    assert len(censored) == values(result, "I")[0]
    assert np.allclose(censored["began"] + censored["duration"], 300)


def test_a_replicate_that_outgrows_its_arrays_is_unharmed():
    document = model({"X": 1}, {"-> X": "20000", "X ->": "0.5*X"})
    result = hs.run(document, people=True, replicates=12, seed=1)
    mean = 40000 * (1 - np.exp(-0.5))
    assert moments_agree(values(result, "X"), mean, np.sqrt(mean))
    assert (
        result.people.groupby("replicate").size().tolist()
        == (result.outcomes["events"] + 1).tolist()
    )
    assert result.outcomes.head(3).equals(
        hs.run(document, method="agents", replicates=3, seed=1).outcomes
    )


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_other_methods_refuse_a_wait_by_name(method):
    with pytest.raises(hs.InputError, match=f"'{method}'.*'progress'.*agents"):
        hs.run(case("weibull-incubation"), method=method)


def test_auto_picks_agents_for_a_wait():
    with pytest.warns(hs.HivstochWarning, match="approximation"):
        assert hs.run(case("weibull-incubation"), method="auto", replicates=2).method == "agents"


def test_events_that_are_not_people_moving_are_refused():
    with pytest.raises(hs.InputError, match=r"'pair' \(2 X -> Y\) is not one person"):
        hs.run(case("pair-event"), method="agents")
