import copy
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hivstoch import limits
from hivstoch.errors import HivstochWarning, InputError
from hivstoch.model.files.export import to_toml
from hivstoch.model.files.load import built_ins, load
from hivstoch.model.scenario import Scenario
from tests.model.sbml.models import decay
from tests.support import case

BASE = {"parameters": {"k": 0.5}, "initial": {"X": 100}, "equations": {"X": "-k*X"}}
EVERYTHING = Path(__file__).with_name("everything.toml")


def error_of(source):
    with pytest.raises(InputError) as caught:
        load(source)
    return str(caught.value)


@pytest.mark.parametrize("key", ["dX/dt", "X'", "X′", "dX(t)/dt", "d X / dt"])
def test_keys_as_a_paper_prints_them(key):
    assert load(BASE | {"equations": {key: "-k*X"}}) == load(BASE)


WAIT = {"move": "X ->", "wait": {"distribution": "fixed", "mean": "k - 1"}}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"parameter": {"k": 1}, "parameters": None}, "Did you mean 'parameters'"),
        ({"intial": {"X": 1}, "initial": None}, "Did you mean 'initial'"),
        ({"extend": "seir", "initial": None}, "Did you mean 'extends'"),
        ({"<text>": 5}, "is not a key"),
        ({"until": 5}, "belongs in [run]"),
        ({"run": {"infected": ["X"]}}, "top of the file"),
        ({"run": {"method": "exakt"}}, "Did you mean 'exact'"),
        ({"infected": "X"}, 'infected = ["X"]'),
        ({"actions": {"at": 1}}, "[[actions]]"),
        ({"equations": {"x": "-k*X"}}, "Did you mean 'X'"),
        ({"parameters": {"k": {"valeu": 1}}}, "Did you mean 'value'"),
        ({"parameters": {"k": "1/(j - 1)", "j": "2 +"}}, "[parameters] j"),
        ({"parameters": {"k": "j", "j": "k"}}, "circular"),
        ({"parameters": {"k": True}, "initial": {"X": "k - 5"}}, "[parameters] k"),
        ({"parameters": {"k": "q"}, "events": {"e": WAIT}, "equations": None}, "'q'"),
        ({"run": {"start": 9}, "actions": [{"at": "q", "set": {"X": 1}}]}, "'q'"),
        ({"run": {"start": "x", "until": -5}}, "[run] start"),
        ({"equations": {"X": "-q*X"}, "outputs": {"n": {"count": "X ->"}}}, "'q'"),
    ],
)
def test_one_slip_gives_one_error(document, message):
    found = error_of(BASE | document)
    assert message in found
    assert "errors:" not in found


def test_all_faults_come_at_once():
    found = error_of(
        {
            "infected": ["Y"],
            "parameters": {"k": "1/0"},
            "initial": {"X": -1},
            "equations": {"X": "-kX"},
            "run": {"untill": 3},
        }
    )
    assert "has 5 errors" in found
    assert "Write: -k*X" in found


def test_a_fault_in_a_parent_names_the_parent(tmp_path):
    (tmp_path / "base.toml").write_text(to_toml(BASE | {"equations": {"X": "-q*X"}}))
    (tmp_path / "child.toml").write_text('extends = "base.toml"\n[initial]\nX = -1')
    found = error_of(tmp_path / "child.toml")
    assert f"[equations] X (in {tmp_path / 'base.toml'}): 'q'" in found
    assert "[initial] X: is negative" in found


def test_a_child_overrides_key_by_key():
    child = load({"extends": EVERYTHING, "parameters": {"β": 0.002, "contact": 2}})
    assert (child.parameters["β"], child.meanings["β"]) == (0.002, "transmission")
    assert list(child.schedules) == ["step"]


def test_a_scenario_can_extend_sbml(tmp_path):
    (tmp_path / "m.xml").write_text(decay().text())
    child = load({"extends": tmp_path / "m.xml", "infected": ["X"], "parameters": {"k": 2}})
    assert (child.infected, child.parameters["k"]) == (("X",), 2)


@pytest.mark.parametrize(
    ("files", "message"), [(3, "round in a circle"), (30, "more than 20 files")]
)
def test_extends_must_end(files, message, tmp_path):
    for n in range(files):
        (tmp_path / f"{n}.toml").write_text(f'extends = "{(n + 1) % files}.toml"')
    assert message in error_of(tmp_path / "0.toml")


@pytest.mark.parametrize(
    "source", ["screenin", "x" * 5000, "a\0b", "~nobody-here/m", __file__ + "/m"]
)
def test_a_model_that_is_not_there(source):
    assert "neither a built-in model nor a file" in error_of(source)


def test_only_parameters_that_nothing_uses_get_a_warning():
    document = BASE | {
        "parameters": {"k": "j", "j": 1, "day": 3, "n": 5, "idle": 1},
        "initial": {"X": "n"},
        "actions": [{"at": "day", "set": {"idle": 2}}],
    }
    with pytest.warns(HivstochWarning, match=r"nothing uses the parameter idle\.$"):
        load(document)


def test_set_gives_a_new_scenario_in_which_dependent_values_follow():
    before = load(EVERYTHING)
    after = before.set({"Iα": np.int64(20)}, care="1/4", contact=np.float32(0.5))
    assert (after.initial["S"], after.parameters["double"]) == (980, 0.5)
    assert "contact" not in after.schedules
    assert before == load(EVERYTHING) != after
    assert pickle.loads(pickle.dumps(after)) == after


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"thetta": 1}, "Did you mean 'theta'"),
        ({"until": 1}, "run setting"),
        ({"force": 1}, "It is a definition"),
        ({"theta": None}, "give a number"),
        ({"theta": math.nan}, "finite"),
        ({"S": -1}, "negative"),
    ],
)
def test_set_refuses(values, message):
    with pytest.raises(InputError, match=message):
        load("screening").set(values)


def chain(first, link, count):
    return {"definitions": {"d0": first} | {f"d{n + 1}": link.format(n) for n in range(count)}}


def many(count, value):
    return {f"a{n}": value for n in range(count + 1)}


@pytest.mark.parametrize(
    "excess",
    [
        lambda: chain("X", "d{0} + d{0}", 50),
        lambda: chain("X", "abs(d{0})", 5000),
        lambda: chain("X", "d{0} + d{0}", 15) | {"outputs": many(100, "d15")},
        lambda: {"equations": {"X": "*".join(f"(X + {n}*k + k^{n})" for n in range(2, 40))}},
        lambda: {"initial": many(limits.COMPARTMENTS, 1)},
        lambda: {"parameters": many(limits.NAMES, 1)},
        lambda: {
            "strata": {"group": {"levels": list(range(500)), "index": ["i", "j"]}},
            "events": {"e[i,j]": {"move": "X ->", "rate": 1}},
        },
        lambda: {"events": {"e": {"move": "-> 2000000 X", "rate": 1}}},
        lambda: {"run": {"every": 1e-12}},
        lambda: {"sweep": {"k": range(10**30)}},
        lambda: {"definitions": many(100, "X" + "+X" * 40_000)},
        lambda: {
            "initial": many(500, 1) | {"X": 1},
            "equations": many(500, 0) | {"X": 0},
            "run": {"every": 0.001},
        },
    ],
)
def test_each_limit_refuses(excess):
    assert "limit" in error_of(BASE | excess())


def test_a_large_model_loads():
    initial = {f"{c}{n}": 10 for n in range(400) for c in "SI"}
    equations = {}
    for n in range(400):
        force = f"b*S{n}*(I{n} + I{(n + 1) % 400})"
        equations |= {f"S{n}": f"a - {force} - m*S{n}", f"I{n}": f"{force} - m*I{n}"}
    parameters = {"a": 1, "b": 0.1, "m": 0.2}
    scenario = load({"parameters": parameters, "initial": initial, "equations": equations})
    assert len(scenario.events) == 1600


SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)
SAMPLES = [load(s).to_dict() for s in (EVERYTHING, "slita", case("weibull-incubation"))]
WORDS = st.sampled_from(
    [
        "S",
        "I",
        "t",
        "pi",
        "care",
        "N",
        "value",
        "count",
        "set",
        "at",
        "when",
        "wait",
        "file",
        "column",
        "times",
        "mean",
        "1/S",
        "-S",
        "S^S",
        "1e308*1e308*S",
        "S/(S-S)",
        "log(S-1e9)",
        "0*S",
        "extends",
        "actions",
        "run",
        "events",
        "outputs",
        "infections",
        "<text>",
        "../x",
    ]
)
LEAVES = WORDS | st.text(max_size=4) | st.floats() | st.integers() | st.booleans() | st.none()
ANYTHING = LEAVES | st.sampled_from([0, 10**400, 5e-324, 1e308, -1e308, b"x", 1j])
ANYTHING |= st.lists(LEAVES, max_size=3) | st.dictionaries(WORDS, LEAVES, max_size=3)


def slots(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


def assert_scenario_or_our_error(source):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", HivstochWarning)
        try:
            scenario = load(source)
        except InputError:
            return
        assert isinstance(scenario, Scenario)
        assert load(scenario.to_dict()) == scenario


@SEEDED
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.integers(0, 999), ANYTHING, st.booleans()), min_size=1, max_size=2),
)
def test_any_document_gives_a_scenario_or_our_error(sample, changes):
    document = copy.deepcopy(sample)
    for position, value, renames in changes:
        places = list(slots(document))
        node, key = places[position % len(places)]
        if renames and isinstance(node, dict):
            node[str(value)] = node.pop(key)
        else:
            node[key] = copy.deepcopy(value)
    assert_scenario_or_our_error(document)


FILES = {
    "m.toml": built_ins()["seir"].read_bytes(),
    "m.xml": decay().event("X < 5", {"X": "9"}).text().encode(),
    "m.csv": b'Title\ntime;k\n0;"0,5"\n1;2\n',
}
SPLICES = st.binary(max_size=3) | st.text("\"'[]{}<>=,.;\\\n#“−β0 ", max_size=3).map(str.encode)


@SEEDED
@given(st.sampled_from(sorted(FILES)), st.integers(0, 9999), st.integers(0, 9), SPLICES)
def test_any_file_gives_a_scenario_or_our_error(tmp_path_factory, file, position, cut, splice):
    path, data = tmp_path_factory.getbasetemp() / file, FILES[file]
    position %= len(data)
    path.write_bytes(data[:position] + splice + data[position + cut :])
    table = BASE | {"schedules": {"k": {"file": path, "column": "k"}}}
    assert_scenario_or_our_error(table if file == "m.csv" else path)
