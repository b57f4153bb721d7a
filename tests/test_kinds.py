"""Each kind of result in the registry has all its parts, and its help has a working example."""

import doctest
import importlib
import inspect

import pytest

import hivstoch as hs
from hivstoch.cli.main import app
from hivstoch.kinds import KINDS


@pytest.mark.parametrize(("name", "kind"), KINDS.items())
def test_a_kind_has_a_class_a_function_a_command_and_figures(name, kind):
    assert getattr(hs, kind.class_name).kind == name
    assert ("resume" in inspect.signature(getattr(hs, name)).parameters) == kind.resumable
    assert name in [command.name for command in app.registered_commands]
    assert callable(importlib.import_module(f"hivstoch.render.plots.{name}").plots)


@pytest.mark.parametrize(
    "name", [*(k.class_name for k in KINDS.values()), "plot", "read", "report"]
)
def test_the_example_in_the_help_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, scope = doctest.DocTestParser().get_examples(getattr(hs, name).__doc__), {}
    assert examples
    for example in examples:
        if example.want:
            assert repr(eval(example.source, scope)) == example.want.strip()
        else:
            exec(example.source, scope)
