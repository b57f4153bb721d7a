import math
import sys

import libsbml
import pytest
from pytest import approx

from hivstoch.errors import HivstochWarning, InputError
from hivstoch.model.files.load import load
from tests.model.sbml.models import Model, course, decay, put
from tests.support import DATA


@pytest.mark.filterwarnings("ignore:.*gives a stoichiometry")
@pytest.mark.parametrize(
    ("file", "amount"),
    [("drawing-markup", 10), ("zero-dimensions", 30), ("constant-stoichiometry", 30)],
)
def test_files_with_known_answers(file, amount):
    assert course(load(DATA / "sbml" / f"{file}.xml"), 10)["X"][10] == approx(amount)


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_a_species_in_a_formula_is_its_concentration_and_results_are_amounts(level, tmp_path):
    scenario = decay(2.0, level, hasOnlySubstanceUnits=False).load(tmp_path)
    assert course(scenario)["X"][2] == approx(100 * math.exp(-0.5))
    assert (scenario.settings.until, scenario.settings.every) == (100, 1)


@pytest.mark.parametrize("in_amounts", [True, False])
def test_a_start_concentration_is_multiplied_by_the_size(in_amounts, tmp_path):
    model = decay(4.0).species("Y", initialConcentration=3.0, hasOnlySubstanceUnits=in_amounts)
    assert model.load(tmp_path).initial["Y"] == 12


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_a_local_parameter_hides_the_global_one_in_its_reaction_only(level, tmp_path):
    model = (
        decay(level=level).species("Y", 0).reaction({}, {"Y": 1}, "k + X", local={"k": 7, "X": 1})
    )
    values = course(model.load(tmp_path))
    assert (values["X"][2], values["Y"][2]) == approx((100 / math.e, 16))


def test_boundary_constant_and_ruled_species_are_recorded_as_amounts(tmp_path):
    model = decay(2.0).species("B", 5, boundaryCondition=True, hasOnlySubstanceUnits=False)
    model.species("C", 3, constant=True).species("Y", 0).species("R", hasOnlySubstanceUnits=False)
    model.reaction({"B": 1}, {"Y": 1}, "B*C").add("AssignmentRule", variable="R", math="Y + 1")
    values = course(model.load(tmp_path))
    assert [values[key][2] for key in "BCYR"] == approx([5, 3, 15, 32])


def test_a_catalyst_that_the_rate_ignores_is_not_waited_for(tmp_path):
    model = decay().species("E", 0).reaction({"E": 1, "X": 1}, {"E": 1}, "k*X")
    model.reaction({"E": 1, "X": 1}, {"E": 1}, "k*X*E")
    assert [e.move for e in model.load(tmp_path).events] == ["X ->", "X ->", "E + X -> E"]


def test_initial_assignments_are_worked_out_once(tmp_path):
    model = decay().species("Y", 0).parameters(start=None, twice=None, ramp=None)
    model.add("AssignmentRule", variable="ramp", math="1 + time")
    model.add("InitialAssignment", symbol="start", math="X*ramp")
    model.add("InitialAssignment", symbol="twice", math="2*k")
    model.reaction({}, {"Y": 1}, "start + twice").event("time >= 1", {"k": "50"})
    with pytest.warns(HivstochWarning, match="worked out once"):
        assert course(model.load(tmp_path))["Y"][2] == approx(202)


def test_a_start_follows_the_parameters_it_is_made_of(tmp_path):
    model = decay(2.0, hasOnlySubstanceUnits=False).parameters(n=10)
    scenario = model.add("InitialAssignment", symbol="X", math="3*n").load(tmp_path)
    assert (scenario.initial["X"], scenario.set(n=1).initial["X"]) == (60, 6)


@pytest.mark.filterwarnings("ignore:.*nothing uses the parameter cell")
def test_rate_rules_become_moves_also_beside_reactions(tmp_path):
    model = decay(2.0)
    model.species("A", 10, hasOnlySubstanceUnits=False).species("B", 0, hasOnlySubstanceUnits=False)
    model.add("RateRule", variable="A", math="-k*A").add("RateRule", variable="B", math="k*A")
    scenario = model.load(tmp_path)
    assert [event.move for event in scenario.events] == ["X ->", "A -> B"]
    assert course(scenario)["B"][2] == approx(10 - 10 / math.e)


def test_rate_rules_alone_become_equations(tmp_path):
    model = Model().parameters(x=8, k=0.5).add("RateRule", variable="x", math="-k*x")
    with pytest.warns(HivstochWarning, match="'x' has a rate rule"):
        assert str(model.load(tmp_path).equations["x"]) == "-k*x"


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("log10(100*u)", 2),
        ("log(2, 8*u)", 3),
        ("ln(exponentiale*u)", 1),
        ("root(3, 27*u) + sqrt(16*u)", 7),
        ("10 - (3 - u) - 2*u - -u", 7),
        ("-u^2 + 2^-u + 12/(2*u)/3", 1.5),
        (
            "tan(u) + cot(u) + sec(u) + csc(u)",
            sum(x + 1 / x for x in [math.tan(1)]) + 1 / math.cos(1) + 1 / math.sin(1),
        ),
        ("sinh(u) + 2*cosh(u) + sech(u)", math.sinh(1) + 2 * math.cosh(1) + 1 / math.cosh(1)),
        ("10*quotient(-7*u, 2) + rem(-7*u, 2)", -31),
        ("min(3, u, 2) + max(u, 5) + ceil(u/2) + floor(u/2)", 7),
        ("piecewise(1, u > 1, 2, u >= 1, 3)", 2),
        ("piecewise(1, lt(0, u, 0.5), 2, xor(u > 0, u < 2), 3, implies(u > 2, false), 4)", 3),
        ("piecewise(" + "".join(f"{n}, 77.5*u < {n}, " for n in range(300)) + "-1)", 78),
        (" + ".join(["u"] * 600), 600),
        ("f(2, u) + f(u, 2)*10", -9),
        ("1.1e-3*u + pi", 0.0011 + math.pi),
    ],
    ids=lambda case: str(case)[:20],
)
def test_mathml(formula, value, tmp_path):
    model = (
        decay()
        .parameters(u=1, y=None)
        .add("AssignmentRule", variable="y", math=f"0*u + ({formula})")
    )
    model.add("FunctionDefinition", id="f", math="lambda(u, k, u - k)")
    assert course(model.load(tmp_path))["y"][0] == approx(value, rel=1e-14)


def test_a_reaction_id_in_a_formula_is_its_rate(tmp_path):
    model = decay().species("Y", 0).reaction({}, {"Y": 1}, "r1")
    assert course(model.load(tmp_path))["Y"][2] == approx(100 - 100 / math.e)


def point(level, size, **species):
    """X leaves at the rate X, in a compartment with no dimensions."""
    model = Model(level=level).species("X", **species).reaction({"X": 1}, {}, "X")
    space = put(model.model.getCompartment(0), spatialDimensions=0, constant=True)
    space.unsetSize() if size is None else space.setSize(size)
    return model


@pytest.mark.parametrize(
    ("species", "start", "rate"),
    [
        ({"amount": 8}, 8, 1),
        ({"amount": 8, "hasOnlySubstanceUnits": False}, 8, 1 / 4),
        ({"initialConcentration": 8.0}, 32, 1),
        ({"initialConcentration": 8.0, "hasOnlySubstanceUnits": False}, 32, 1 / 4),
    ],
)
@pytest.mark.filterwarnings("ignore:.*nothing uses the parameter cell")
def test_in_level_3_a_size_counts_whatever_the_dimensions(species, start, rate, tmp_path):
    values = course(point((3, 2), 4.0, **species).load(tmp_path))["X"]
    assert values[:2] == approx([start, start * math.exp(-rate)])


def test_a_compartment_with_no_dimensions_may_be_assigned_its_size(tmp_path):
    model = point((3, 1), None, initialConcentration=8.0, hasOnlySubstanceUnits=False)
    model.add("InitialAssignment", symbol="cell", math="2 + 2")
    assert course(model.load(tmp_path))["X"][1] == approx(32 * math.exp(-1 / 4))


@pytest.mark.parametrize(
    ("level", "size"), [((2, 4), None), ((3, 2), None), ((2, 4), 4.0), ((3, 2), 0.0)]
)
def test_species_are_amounts_where_there_can_be_no_size(level, size, tmp_path, recwarn):
    scenario = point(level, size, amount=8, hasOnlySubstanceUnits=False).load(tmp_path)
    assert course(scenario)["X"][1] == approx(8 / math.e)
    assert ["no dimensions" in str(w.message) for w in recwarn] == [True] * (size is not None)


@pytest.mark.parametrize(("level", "size"), [((2, 4), 4.0), ((3, 2), 0.0)])
def test_a_start_concentration_is_refused_where_the_size_cannot_hold(level, size, tmp_path):
    with pytest.raises(InputError, match="Give 'X' an initialAmount"):
        point(level, size, initialConcentration=8.0).load(tmp_path)


def exchange(law, reactants=None):
    model = Model().species("A", 50).species("B", 10).parameters(k=0.5)
    return model.reaction(reactants or {"A": 1}, {"B": 1}, law, reversible=True)


@pytest.mark.parametrize(
    ("law", "rates"),
    [
        ("k*A - 2*B", ["k*A", "2*B"]),
        ("(1 - k)*(A - B/4)/(1 + A)", ["(1 - k)*A/(1 + A)", "(1 - k)*(B/4)/(1 + A)"]),
        ("-k*(B - A)", ["k*A", "k*B"]),
    ],
)
def test_a_reversible_difference_is_split(law, rates, tmp_path):
    with pytest.warns(HivstochWarning, match="'r1' is split"):
        events = exchange(law).load(tmp_path).events
    assert [(e.move, str(e.rate)) for e in events] == list(
        zip(["A -> B", "B -> A"], rates, strict=True)
    )


@pytest.mark.parametrize("law", ["k*A", "(1 - k)*A*B", "A*B - k*A*B", "k*A*(A - 1)/2", "A - k"])
def test_a_reaction_merely_flagged_reversible_stays_one_event(law, tmp_path):
    assert [event.move for event in exchange(law).load(tmp_path).events] == ["A -> B"]


def test_an_event_sets_a_concentration(tmp_path):
    model = decay(2.0, hasOnlySubstanceUnits=False).event("time >= 1", {"X": "7"})
    assert course(model.load(tmp_path))["X"][1] == approx(14)


def test_a_resized_compartment_keeps_amounts_and_changes_concentrations(tmp_path):
    model = decay(hasOnlySubstanceUnits=False).event("time >= 1", {"cell": "2"})
    assert course(model.load(tmp_path))["X"][2] == approx(100 * math.exp(-0.75))


@pytest.mark.parametrize(
    ("level", "was_true", "start"), [((3, 2), False, 7), ((3, 2), True, 100), ((2, 4), False, 100)]
)
def test_a_trigger_true_at_the_start_obeys_its_initial_value(level, was_true, start, tmp_path):
    model = decay(level=level).event("X > 50", {"X": "7"}, was_true=was_true)
    assert course(model.load(tmp_path))["X"][0] == approx(start)


def test_events_of_one_instant_run_by_priority(tmp_path):
    model = decay().event("time >= 1", {"X": "2*X"}, early=False, priority="1")
    model.event("time >= 1", {"X": "5"}, early=False, priority="2")
    assert course(model.load(tmp_path))["X"][1] == approx(10)


def test_a_reserved_name_is_renamed_with_a_note(tmp_path):
    model = decay().species("t", 4).parameters(t_=3).reaction({}, {"t": 1}, "t_")
    with pytest.warns(HivstochWarning, match="'t' .* renamed 't__'"):
        assert course(model.load(tmp_path))["t__"][2] == approx(10)


def with_package(model):
    model.document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    model.document.setPackageRequired("comp", True)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda m: m.event("X < 5", {"X": "9"}, delay="1"), "has a delay"),
        (lambda m: m.event("X < 5", {"X": "9"}, priority="k"), "priority"),
        (lambda m: m.reaction({}, {"X": 1}, "delay(X, 1)"), "'r2' uses delay"),
        (lambda m: m.reaction({}, {"X": 1}, "arcsin(k)"), "arcsin"),
        (lambda m: m.reaction({}, {"X": 1}, "q"), "'q', which is not defined"),
        (lambda m: m.reaction({}, {"X": 0.5}, "k"), "stoichiometry 0.5"),
        (lambda m: m.reaction({}, {"X": 1}, "k", fast=True), "fast reaction"),
        (lambda m: m.add("AlgebraicRule", math="k - 1"), "algebraic rule"),
        (lambda m: m.add("Constraint", math="X > 1"), "constraint"),
        (lambda m: m.add("RateRule", variable="cell", math="1"), "size of the compartment"),
        (lambda m: m.add("RateRule", variable="X", math="1"), "a rule also sets"),
        (lambda m: m.add("AssignmentRule", variable="k", math="k + 1"), "circular"),
        (lambda m: m.species("Y"), "'Y' has no finite value"),
        (lambda m: m.parameters(X=1), "'X' is defined twice"),
        (lambda m: put(m.model, conversionFactor="k"), "conversion factor"),
        (with_package, "package 'comp'"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(change, named, tmp_path):
    model = decay(level=(3, 1))
    change(model)
    with pytest.raises(InputError, match=named):
        model.load(tmp_path)


def test_faults_come_together(tmp_path):
    model = decay().add("AlgebraicRule", math="k - 1").event("X < 5", {"X": "9"}, delay="1")
    with pytest.raises(InputError, match=r"(?s)2 errors.*algebraic.*delay"):
        model.load(tmp_path)


@pytest.mark.parametrize("body", ["f{0}(x) + f{0}(x)", "f{0}(f{0}(x))", "f50(x)"])
def test_functions_that_explode_or_call_themselves_are_refused(body, tmp_path):
    model = decay().add("FunctionDefinition", id="f0", math="lambda(x, x + 1)")
    for n in range(50):
        model.add("FunctionDefinition", id=f"f{n + 1}", math=f"lambda(x, {body.format(n)})")
    with pytest.raises(InputError, match="limit"):
        model.reaction({}, {"X": 1}, "f50(k)").load(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("<ci> k </ci>", "<apply><abs/>" * 20_000 + "<ci>k</ci>" + "</apply>" * 20_000, "limit"),
        ("<ci> k </ci>", "<ci>k</ci>" * 200_000, "limit"),
        ("<sbml ", '<!DOCTYPE s [<!ENTITY a "b">]><sbml ', "entities"),
        ("</listOfSpecies>", "", "not sound XML"),
        (' boundaryCondition="false"', "", "boundaryCondition"),
        ("<sbml ", "<html ", "is not SBML"),
    ],
    ids=lambda text: text[:14],
)
def test_unsound_xml_is_refused(old, new, named, tmp_path):
    (tmp_path / "m.xml").write_text(decay().text().replace(old, new))
    with pytest.raises(InputError, match=named):
        load(tmp_path / "m.xml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_and_any_suffix(encoding, tmp_path):
    model = decay()
    model.model.setName("Côte")
    (tmp_path / "é m.txt").write_bytes(model.text().replace("\n", "\r\n").encode(encoding))
    scenario = load(tmp_path / "é m.txt", infected="X")
    assert (scenario.title, scenario.infected) == ("Côte", ("X",))


def test_without_libsbml_the_error_gives_the_install_line(tmp_path, monkeypatch):
    model = decay()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match=r'pip install "\.\[sbml\]"'):
        model.load(tmp_path)
