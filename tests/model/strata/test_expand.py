"""Subscripts in each section, overriding cells, tables, and the errors."""

import pickle
import tomllib

import numpy as np
import openpyxl
import pytest

import hivstoch as hs
from hivstoch.cli import inputs
from hivstoch.model.files.export import to_toml
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing uses")
BASE = tomllib.loads("""
infected = ["I"]
[strata]
sex = { levels = ["women", "men"], index = ["k", "l"] }
age = { levels = ["<15", "20-24", "50+"], index = ["a", "b"] }
[parameters]
"beta[k]" = { value = [0.2, 0.1], about = "transmission" }
"mu[a]" = [0.01, 0.02, 0.03]
[initial]
"S[k,a]" = 100
"I[k,a]" = 0
"I[women,20-24]" = 5
[events]
"infect[k,a]" = { move = "S[k,a] -> I[k,a]", rate = "beta[k]*S[k,a]*sum(I)/[sum(S) + sum(I)]" }
"grow[k,a]" = { move = "I[k,a] -> I[k,a+1]", rate = "I[k,a]/5" }
"die[k,a]" = { move = "S[k,a] ->", rate = "mu[a]*S[k,a]" }
[run]
until = 2
every = 1
""")


def model(**sections):
    added = {k: BASE.get(k, {}) | v if isinstance(v, dict) else v for k, v in sections.items()}
    return BASE | added


def load(**sections):
    return hs.load(model(**sections))


def error_of(document):
    with pytest.raises(hs.InputError) as caught:
        hs.load(document)
    return str(caught.value)


def cells(values, name):
    return [value for key, value in values.items() if key.startswith(f"{name}[")]


def test_the_national_model_has_cells_and_keeps_its_rules():
    path = ROOT / "tests" / "data" / "national.toml"
    scenario = hs.load(path)
    assert (len(scenario.compartments), len(scenario.infected)) == (252, 210)
    assert scenario.to_dict() == tomllib.loads(path.read_text("utf-8"))
    assert scenario.parameters["activity[men,15-19]"] == 0.4
    assert {key.partition("[")[0] for key in scenario.definitions} == {
        *("c", "offered", "risky", "force")
    }
    assert list(scenario.outputs)[:7] == [*"SAUDTZ", "prevalence"]
    assert not scenario.refusal


def test_names_levels_and_copies():
    scenario = load()
    assert scenario.strata["age"] == ("<15", "20-24", "50+")
    assert scenario.levels_of("I[men,50+]") == {"sex": "men", "age": "50+"}
    assert scenario.levels_of("I") == scenario.levels_of("I[men,old]") == {}
    assert scenario.meanings["beta[men]"] == "transmission"
    assert {e.name: e.move for e in scenario.events}["grow[men,50+]"] == "I[men,50+] ->"
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    assert hs.load(scenario, infected="I[women,a], I[men,50+]").infected[2:] == (
        "I[women,50+]",
        "I[men,50+]",
    )


def test_sum_and_brackets_are_still_ordinary():
    flat = {"parameters": {"sum": 2, "x": "exp[0]*[sum + 1]"}, "initial": {"X": 1}}
    assert hs.load(flat | {"equations": {"dX[t]/dt": "-x*X"}}).parameters["x"] == 3
    scenario = load(parameters={"sum": 2, "k": 4, "x": "exp[0]*[sum + k] + sum(a, a)"})
    assert scenario.parameters["x"] == 12


def test_cells_that_cannot_happen_are_dropped():
    swap = {"move": "S[k,a] -> S[l,a]", "rate": "(a == 2)*S[k,a]"}
    wait = {"distribution": "fixed", "mean": "a"}
    scenario = load(events={"swap[k,l,a]": swap, "w[a]": {"move": "I[men,a-1] ->", "wait": wait}})
    added = scenario.events[18:]
    assert [e.name for e in added] == [
        *("swap[women,men,20-24]", "swap[men,women,20-24]", "w[20-24]", "w[50+]")
    ]
    assert added[-1].wait.mean.value == 3


def test_counts_by_name_and_by_move():
    counts = {
        "all": "S -> I",
        "named": "infect",
        "by[k]": "S[k,a] -> I[k,a]",
        "old[k]": "grow[k,50+]",
        "into[a]": "I -> I[men,a]",
        "chosen": "infections",
    }
    scenario = load(
        outputs={key: {"count": text} for key, text in counts.items()},
        infection_events=["S[women,a] -> I"],
    )
    outputs = scenario.outputs
    assert len(outputs["all"]) == 6
    assert outputs["all"] == outputs["named"] == outputs["by[women]"] + outputs["by[men]"]
    assert outputs["old[men]"] == ("grow[men,50+]",)
    assert (outputs["into[<15]"], outputs["into[50+]"]) == ((), ("grow[men,20-24]",))
    assert scenario.infection_events == outputs["by[women]"] == outputs["chosen"]


def test_the_more_specific_of_a_parameter_and_a_schedule_wins():
    ramp = {"times": [0, 1], "values": [7, 8]}
    scenario = load(parameters={"mu[50+]": 3}, schedules={"mu[a]": ramp, "beta[men]": ramp})
    assert list(scenario.schedules) == ["beta[men]", "mu[<15]", "mu[20-24]"]
    assert list(scenario.parameters.values()) == [0.2, 7, 7, 7, 3]
    assert list(scenario.set({"mu[<15]": 1, "beta": 1}).schedules) == ["mu[20-24]"]


@pytest.mark.parametrize("method", ["ode", "exact"])
def test_an_action_moves_all_cells_at_once(method):
    action = {"at": 1, "move": "X[a] -> X[a+1]", "share": 1, "set": {"Y[a]": "a*X[a-1]"}}
    document = {
        "strata": BASE["strata"],
        "initial": {"X[a]": [10, 20, 30], "Y[a]": 0},
        "events": {"late": {"move": "X[50+] ->", "rate": "(t > 5)*X[50+]"}},
        "outputs": {"aged[a]": {"count": "X[a] -> X[a+1]", "over": 5}},
        "actions": [action],
        "run": BASE["run"],
    }
    if method == "ode":
        last = hs.ode(document).iloc[-1]
    else:
        summary = hs.run(document, method=method, replicates=2, seed=1).summary
        last = summary[summary.time == 2].set_index("variable")["mean"]
    found = [cells(last, name) for name in ("X", "Y", "aged")]
    np.testing.assert_allclose(found, [[0, 10, 20], [0, 20, 60], [10, 20, 30]], atol=1e-9)
    assert last["X"] == pytest.approx(30)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([{"I": 2}], [2] * 6),
        ([{"I[men, 50+]": 2}], [0, 5, 0, 0, 0, 2]),
        ([{"I[k,20-24]": "10*k"}], [0, 10, 0, 0, 20, 0]),
        ([{"I[men,a]": [1, 2, 3]}, {"I[k,<15]": 9}], [9, 5, 0, 9, 2, 3]),
        ([{"I[men,a]": 1}, {"I[k,<15]": 9}, {"I[men,b]": 4}], [9, 5, 0, 4, 4, 4]),
        ([{"I[men,a]": 1}, {"I[k,<15]": 9}, {"I[men,<15]": 4}], [9, 5, 0, 4, 1, 1]),
        ([{"I[men,a]": 1}, {"I[k,<15]": 9}, {"I": 3}], [3] * 6),
        ([{"I[men,a]": 1, "I": 2}], [2, 2, 2, 1, 1, 1]),
    ],
)
def test_set_and_extends_override_what_they_cover(steps, expected, tmp_path):
    scenario, path = load(), tmp_path / "0.toml"
    path.write_text(to_toml(BASE))
    for number, step in enumerate(steps, 1):
        scenario = scenario.set(step)
        child, path = {"extends": path.name, "initial": step}, tmp_path / f"{number}.toml"
        path.write_text(to_toml(child))
    for each in (scenario, hs.load(path), hs.load(tomllib.loads(to_toml(scenario.to_dict())))):
        assert cells(each.initial, "I") == expected
        assert each.compartments == load().compartments


def test_setting_a_cell_of_a_formula_keeps_the_events():
    document = {
        "strata": BASE["strata"],
        "parameters": {"tau[k]": [1, 2], "mu": 0.5, "out[k]": "tau[k] + mu"},
        "initial": {"I[k]": 9, "T[k]": 0},
        "equations": {"I[k]": "-out[k]*I[k]", "T[k]": "tau[k]*I[k]"},
    }
    scenario = hs.load(document)
    for change in ({"out[men]": 4}, {"out": 4}, {"out[l]": "4 + l"}):
        changed = scenario.set(change)
        assert [e.move for e in changed.events] == [e.move for e in scenario.events]
        assert changed.parameters["out[men]"] >= 4


def test_flags_cope_with_brackets():
    assert inputs.assignments("I[men,50+]=1,b=min(2,3),c[k,>=65]=2") == [
        *("I[men,50+]=1", "b=min(2,3)", "c[k,>=65]=2")
    ]
    assert inputs.pairs("--set", ["c[men,>=65]=a==1"]) == {"c[men,>=65]": "a==1"}


MATRIX = ",50+,<15,20-24\nmen,6,4,5\nwomen,3,1,2\n"
LONG = "age;sex;x\n<15;men;4\n20-24;men;5,0\n50+;men;6\n<15;women;1\n20-24;women;2\n50+;women;3\n"


def with_table(path, text, **keys):
    path.write_text(text)
    return model(parameters={"x[k,a]": {"file": str(path), **keys}})


def test_tables_are_copied_in(tmp_path):
    book = openpyxl.Workbook()
    for line in MATRIX.splitlines():
        book.active.append([int(cell) if cell.isdigit() else cell for cell in line.split(",")])
    book.save(tmp_path / "x.xlsx")
    for document in (
        with_table(tmp_path / "matrix.csv", MATRIX),
        with_table(tmp_path / "long.csv", LONG, column="x"),
        model(parameters={"x[k,a]": {"file": str(tmp_path / "x.xlsx")}}),
    ):
        scenario = hs.load(document)
        assert cells(scenario.parameters, "x") == [1, 2, 3, 4, 5, 6]
        assert scenario.to_dict()["parameters"]["x[k,a]"] == {"value": [[1, 2, 3], [4, 5, 6]]}


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (MATRIX.replace("women", "men"), {}, "cell B3: repeats [men,50+], given in B2"),
        (MATRIX.replace("women", "woman"), {}, "not a level of sex. Did you mean 'women'?"),
        (MATRIX.replace(",5\n", ",\n"), {}, "cell D2: is empty"),
        (LONG.replace("50+;men;6\n", ""), {"column": "x"}, "missing a value for [men,50+]"),
        (LONG, {}, "For a long table, give its `column`"),
    ],
)
def test_a_faulty_table(text, keys, expected, tmp_path):
    message = error_of(with_table(tmp_path / "x.csv", text, **keys))
    assert expected in message
    assert "errors" not in message


BIG = {"levels": list(range(3000)), "index": ["m", "n"]}


@pytest.mark.parametrize(
    ("sections", "expected"),
    [
        ({"parameters": {"mu[a]": [1, 2]}}, "has a list of 2, but age has 3 levels"),
        ({"parameters": {"x[k,a]": [1, 2]}}, "where a list by age should be"),
        ({"parameters": {"x[k]": [[1], [2]]}}, "where one value should be"),
        ({"parameters": {"x[k]": [1, True]}}, "where a number should be"),
        ({"initial": {"I[wmen,a]": 1}}, "Did you mean 'women'?"),
        ({"outputs": {"x[a]": "beta[a]"}}, "'a' is an index of age, but that subscript is for sex"),
        ({"outputs": {"x[k]": "I[k,a]"}}, "the index 'a' is not bound"),
        ({"outputs": {"x": "2*a"}}, "the index 'a' is not bound"),
        ({"outputs": {"x": "I"}}, "Write sum(I)"),
        ({"outputs": {"x[k]": "I[k]"}}, "as in I[k,a]"),
        ({"outputs": {"x[k]": "bta[k]"}}, "Did you mean 'beta'?"),
        ({"outputs": {"x": "sum(I + S)"}}, "sum takes a bare name"),
        ({"outputs": {"x[k]": {"count": "I[k,a] -> S"}}}, "there is no event"),
        ({"outputs": {"x[k]": {"count": "infct"}}}, "Did you mean 'infect'?"),
        ({"outputs": {"x[k]": "I[k,50+"}}, "a square bracket without its partner"),
        ({"equations": {"S[k,a]": 0}}, "[equations] I[k,a]: is missing"),
        ({"outputs": {"I": "sum(I)"}}, "is already in [initial]"),
        ({"parameters": {"x[<15]": 1}}, "no value for x[20-24] or 1 more"),
        ({"initial": {"I[men,a]": 1, "I[k,50+]": 2}}, "disagrees with I[men,a] about I[men,50+]"),
        ({"initial": {"S[k,a]": "-a"}}, "[initial] S[k,a]: for S[women,<15], is negative"),
        ({"parameters": {"x[a]": "x[a]"}}, "is circular"),
        ({"definitions": {"x[a]": "sum(b, x[b])", "y": "sum(x)"}}, "is circular"),
        ({"parameters": {"a": 1, "x[a]": "2*a"}}, "could be the index or the name"),
        ({"events": {"e[k]": {"move": "I[k,a] ->", "rate": 1}}}, "the index 'a' is not bound"),
        ({"events": {"e": {"move": "I ->", "rate": 1}}}, "say which cell"),
        ({"actions": [{"at": 1, "move": "S[k,a] ->", "share": "2*a"}]}, "A share lies between"),
        ({"sweep": {"beta[man]": [1]}}, "Did you mean 'men'?"),
        ({"strata": {"mean": {"levels": ["x"], "index": "m"}}}, "is a column of the results"),
        ({"strata": {"big": BIG}, "initial": {"X[m,n]": 0}}, "compartments; the limit is 20,000"),
        ({"strata": {"big": BIG}, "outputs": {"x": "sum(m, n, m*n)"}}, "terms in its sums"),
    ],
)
def test_one_mistake_is_one_error(sections, expected):
    message = error_of(model(**sections))
    assert expected in message
    assert "errors" not in message
