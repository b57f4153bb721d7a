"""The examples that `help()` shows for loading, converting, scenarios and errors."""

import doctest

import pytest

import hivstoch as hs

NAMES = [
    "load",
    "convert",
    "Scenario",
    "HivstochError",
    "InputError",
    "HivstochWarning",
]


@pytest.mark.parametrize("name", NAMES)
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(hs, name), globs={}):
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0
