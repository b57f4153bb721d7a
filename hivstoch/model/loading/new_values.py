"""Turns the values given to `set` into entries of a document.

A name on its own right-hand side stands for its value before. Where that name may be drawn, the
change is also kept in [adjustments], so that it applies to each draw.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.parser import parse
from hivstoch.expressions.tree import Expr, name, substitute
from hivstoch.model.loading.document import merged, respelled, tidy
from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.formulas import Formulas
from hivstoch.model.strata.rules import by_name, family
from hivstoch.model.strata.subscripts import bare, split

_VALUES = ("initial", "parameters", "schedules", "definitions")
_FIXED = False  # in [adjustments]: the name keeps its own value, whatever is drawn


def with_new_values(
    scenario: Scenario, changes: Mapping[str, Any]
) -> tuple[dict[str, Any], set[str]]:
    """Return the scenario's document with `changes` made, and the cells that they set outright.

    A new value takes the place of a name's prior.
    """
    outright = set()
    child: dict[str, dict[str, Any]] = {"parameters": {}, "initial": {}, "schedules": {}}
    adjustments: dict[str, Any] = {}
    for key, value in changes.items():
        cells = scenario.layout.cells(key)
        section = "initial" if cells[0] in scenario.initial else "parameters"
        trees = dict(_cell_trees(scenario, key, value)) if _mentions(value, bare(key)) else {}
        if not any(cell in tree.names for cell, tree in trees.items()):
            child[section][key] = value
            outright.update(cells)
            for cell in cells:
                if cell in scenario.priors or cell in scenario.adjustments:
                    adjustments[cell] = _FIXED
            continue
        for cell, tree in trees.items():
            if schedule := scenario.schedules.get(cell):
                times, values = schedule.formulas
                child["schedules"][cell] = {
                    "times": list(map(_entry, times)),
                    "values": [_entry(substitute(tree, {cell: old})) for old in values],
                    "between": schedule.between,
                }
                continue
            child[section][cell] = _entry(substitute(tree, {cell: scenario.formulas[cell]}))
            earlier = scenario.adjustments.get(cell, name(cell))
            adjustments[cell] = _FIXED
            if earlier is not None and cell in tree.names:
                adjustments[cell] = str(substitute(tree, {cell: earlier}))
    child["adjustments"] = adjustments
    # A prior such as mean = "beta" keeps its numbers, or each draw would be changed twice.
    priors = {cell: scenario.priors[cell] for cell in adjustments if cell in scenario.priors}
    child["priors"] = {
        cell: dict(each.entry) for cell, each in priors.items() if each.follows_value
    }
    entries = {key: each for key, each in child.items() if each}
    return overridden_by(scenario.to_dict(), entries), outright


def overridden_by(document: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`document` with the entries of `changes` laid over its own, as by `extends`."""
    return merged(document, respelled(document, tidy(changes)))


def _mentions(value: Any, word: str) -> bool:
    return isinstance(value, str) and bool(re.search(rf"(?<![^\W\d]){word}(?!\w)", value))


def _cell_trees(scenario: Scenario, key: str, text: str) -> Iterator[tuple[str, Expr]]:
    """Yield each cell of `key`, and the tree that `text` has there."""
    strata, word = scenario.layout.strata, bare(key)
    shape = scenario.layout.values.get(word, ())
    try:
        if not strata.levels:
            known = {*scenario.parameters, *scenario.initial, *scenario.definitions, "t", "pi"}
            yield key, parse(text, known)
            return
        key = key if split(key)[1] or not shape else strata.example(word, shape)
        text = re.sub(rf"(?<!sum\()(?<![^\W\d]){word}(?![\w\[])", lambda _: key, text)
        paths = by_name(scenario.document, _VALUES)
        families = {k: family(strata, scenario.document, each) for k, each in paths.items()}
        own = family(strata, {"set": {key: text}}, [("set", key)], shape)
        formula = Formulas(strata, families, {}).compile(text, own.rules[0].free)
        for cell in filter(own.covering, own.cells()):
            yield own.cell_name(cell), formula(own.rules[0].binding(cell))
    except InputError as error:
        raise InputError(f"Cannot set '{key}': {error}") from None


def _entry(tree: Expr) -> float | str:
    return str(tree) if tree.names else constant(tree, {})
