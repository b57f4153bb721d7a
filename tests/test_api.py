"""What `help` shows for each function that computes is complete, and its example is right."""

import doctest
import inspect
import re

import pytest

import hivstoch as hs

FUNCTIONS = ["run", "ode", "extinction", "validate", "analyze", "sweep", "compare"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_lists_each_parameter_in_order(name):
    function = getattr(hs, name)
    text = inspect.getdoc(function)
    assert re.findall(r"^(\w+)\n-+$", text, re.MULTILINE) == ["Parameters", "Returns", "Examples"]
    documented = re.findall(r"^\*?(\w+) : .+\n    \S", text, re.MULTILINE)
    assert documented == list(inspect.signature(function).parameters)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(getattr(hs, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted > 1
    assert not failed
