"""Repeating a stored result says so if, and only if, its numbers come out otherwise."""

import json
import shutil
import warnings

import pytest
from typer.testing import CliRunner

import hivstoch as hs
from hivstoch.cli.main import app
from tests.support import DATA, model

DECAY = model({"I": 20}, {"I ->": "g*I"}, parameters={"g": 1}, infected=["I"])
pytestmark = pytest.mark.filterwarnings("error::hivstoch.errors.HivstochWarning")


def edit(folder, change):
    path = folder / "run.json"
    record = json.loads(path.read_bytes())
    change(record)
    path.write_text(json.dumps(record))


@pytest.fixture
def folder(tmp_path):
    """A run from an earlier release, whose numbers are still those of this one."""
    out = hs.run(DECAY, replicates=20, seed=1, out=tmp_path / "old", report=False).out
    edit(out, lambda record: record["versions"].update(hivstoch="0.0.9"))
    return out


@pytest.fixture
def changed(folder):
    edit(folder, lambda record: record["facts"]["final"]["I"].update(mean=1.5))
    return folder


def test_the_same_numbers_need_no_warning(folder):
    assert hs.run(folder).summary.equals(hs.read(folder).summary)


@pytest.mark.parametrize(
    "repeat",
    [
        lambda folder: hs.run(folder),
        lambda folder: hs.run(hs.read(folder).scenario, seed=1),
        lambda folder: hs.run(folder, out=folder, overwrite=True, report=False),
    ],
    ids=["folder", "its scenario", "in its place"],
)
def test_other_numbers_get_a_warning(changed, repeat):
    with pytest.warns(hs.HivstochWarning, match=r"differ from those stored in .*old.*0\.0\.9"):
        repeat(changed)


def test_the_command_warns_too(changed, tmp_path):
    done = CliRunner().invoke(app, ["run", str(changed), "--out", str(tmp_path / "new"), "--json"])
    assert "These numbers differ" in done.stderr
    assert json.loads(done.stdout)["seed"] == 1


def test_another_question_is_not_a_repeat(changed):
    assert hs.run(changed, seed=2).seed == 2
    assert hs.run(changed, people=True).has_people
    assert hs.run(hs.load(changed).set(g=2)).scenario.parameters["g"] == 2
    assert len(hs.ode(changed)) == 2


@pytest.mark.parametrize("kind", ["run", "extinction", "validate", "analyze", "sweep", "compare"])
def test_each_kind_from_release_one_is_seen_as_a_repeat(kind, tmp_path):
    def wrong(value):
        if isinstance(value, dict):
            return {key: wrong(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(wrong, value))
        return value + 1 if type(value) in (int, float) else value

    old = shutil.copytree(DATA / "format-1" / kind, tmp_path / kind)
    edit(old, lambda record: record.update(facts=wrong(record["facts"])))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        getattr(hs, kind)(old)
    assert sum("These numbers differ" in str(each.message) for each in caught) == 1
