"""Stoichiometries that a formula gives."""

import pytest
from pytest import approx

import hivstoch as hs
from tests.model.sbml.models import Model, course

pytestmark = pytest.mark.filterwarnings("ignore:.*gives a stoichiometry", "ignore:.*nothing uses")
LEVELS = {"InitialAssignment": (3, 2), "AssignmentRule": (3, 1), "StoichiometryMath": (2, 4)}
each_way = pytest.mark.parametrize("by", LEVELS)


def burst(formula, by, rate="1"):
    """X arrives in bursts. n is 3, m is assigned 2*n, and the concentration of B is 5/2."""
    model = Model(2.0, LEVELS[by]).species("X", 0).parameters(n=3, m=None, k=1)
    model.species("B", 5, boundaryCondition=True, hasOnlySubstanceUnits=False)
    model.add("InitialAssignment", symbol="m", math="2*n")
    return model.reaction({}, {"X": 1}, rate).stoichiometry(formula, by)


@each_way
@pytest.mark.parametrize(
    ("formula", "count"),
    [("n", 3), ("1 + 1", 2), ("m + n", 9), ("0.1*n*10", 3), ("2*B", 5), ("cell*n", 6), ("r", 7)],
)
def test_a_formula_of_constants(formula, count, by, tmp_path):
    model = burst(formula, by).parameters(r=None).add("AssignmentRule", variable="r", math="m + 1")
    values = course(model.load(tmp_path), 10)
    assert (values["X"][10], values["B"][10]) == approx((10 * count, 5))


@each_way
def test_what_a_stoichiometry_is_made_of_cannot_be_set(by, tmp_path):
    with pytest.warns(hs.HivstochWarning, match="'n' gives a stoichiometry, so it is fixed at 3"):
        scenario = burst("m", by, rate="k*n").load(tmp_path)
    assert course(scenario.set(k=2))["X"][1] == approx(2 * 3 * 6)
    for key in "nm":
        with pytest.raises(hs.InputError, match=f"Cannot set '{key}'"):
            scenario.set({key: 2})


@pytest.mark.parametrize("by", ["InitialAssignment", "AssignmentRule"])
def test_its_id_in_a_formula_is_its_value(by, tmp_path):
    model = burst("n", by, rate="1/s").species("Y").add("InitialAssignment", symbol="Y", math="s^2")
    values = course(model.event("time >= 2", {"Y": "Y + s"}).load(tmp_path))
    assert (values["X"][2], values["Y"][0], values["Y"][2]) == approx((2, 9, 12))


def test_an_initial_assignment_takes_the_start_of_what_changes(tmp_path):
    model = burst("k + X + time + 1", "InitialAssignment").event("time >= 1", {"k": "9"})
    with pytest.warns(hs.HivstochWarning, match="once from the file's start value of '[kX]'"):
        assert course(model.load(tmp_path))["X"][2] == approx(4)


@pytest.mark.parametrize("by", ["AssignmentRule", "StoichiometryMath"])
@pytest.mark.parametrize(
    ("formula", "cause"), [("1 + time", "time"), ("X + 1", "X"), ("k", "k"), ("2*B", "cell")]
)
def test_one_that_changes_is_refused_with_its_cause(formula, cause, by, tmp_path):
    model = burst(formula, by).event("time >= 1", {"k": "2", "cell": "1"})
    with pytest.raises(hs.InputError, match=f"variable stoichiometry for 'X'.*with '{cause}'"):
        model.load(tmp_path)


@pytest.mark.parametrize(
    ("formula", "by", "named"),
    [
        ("n/2", "InitialAssignment", "stoichiometry 1.5"),
        ("-n", "InitialAssignment", "stoichiometry -3"),
        ("1/(n - 3)", "InitialAssignment", "comes to inf"),
        ("s + 1", "AssignmentRule", "circular"),
        ("q", "StoichiometryMath", "'q', which is not defined"),
        ("r1", "InitialAssignment", "rate of the reaction 'r1'"),
    ],
)
def test_what_gives_no_whole_number_is_refused(formula, by, named, tmp_path):
    with pytest.raises(hs.InputError, match=named):
        burst(formula, by).load(tmp_path)


def test_one_that_an_event_sets_is_refused(tmp_path):
    with pytest.raises(hs.InputError, match="variable stoichiometry"):
        burst("n", "InitialAssignment").event("time >= 1", {"s": "1"}).load(tmp_path)


def test_a_long_chain_of_assignments_is_refused(tmp_path):
    model = burst("p2000", "InitialAssignment").parameters(p0=1)
    for k in range(1, 2001):
        model.parameters(**{f"p{k}": None})
        model.add("InitialAssignment", symbol=f"p{k}", math=f"p{k - 1}")
    with pytest.raises(hs.InputError, match="limit"):
        model.load(tmp_path)
