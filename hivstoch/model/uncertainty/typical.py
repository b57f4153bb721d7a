"""The system that stands for all draws: built once, at typical values, with its formulas kept."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from hivstoch.errors import InputError, few_values
from hivstoch.expressions.tree import Expr, name, substitute
from hivstoch.model.flatten import flatten
from hivstoch.model.scenario import Scenario
from hivstoch.model.system import Dependence, System, drawn_name


def drawn_system(
    scenario: Scenario,
    typical: Mapping[str, float],
    prepare: Callable[[Scenario], Scenario] = lambda built: built,
) -> tuple[System, Scenario]:
    """Return the system in which the names in `typical` are drawn, and the scenario that it is of.

    A name that the scenario lacks, or has fixed, is left out. One that it adjusts is made from a
    further parameter, which is drawn. `prepare` may change the scenario before it is flattened.
    """
    changes: dict[str, dict[str, Any]] = {"parameters": {}, "initial": {}}
    drawn: dict[str, Expr] = {}
    for given, value in typical.items():
        for key in scenario.layout.cells(given):
            tree = scenario.adjustments.get(key, name(key))
            if tree is None or key not in scenario.formulas or key in scenario.schedules:
                continue
            section, source = "initial" if key in scenario.initial else "parameters", key
            if tree is not name(key):
                source = re.sub(r"\W", "_", f"{key}_as_drawn_{len(drawn)}")
                changes[section][key] = str(substitute(tree, {key: name(source)}))
            changes[section if source == key else "parameters"][source] = value
            drawn[source] = name(drawn_name(given))
    if not drawn:
        return flatten(prepare(scenario)), scenario
    document: dict[str, Any] = scenario.to_dict() | {"priors": {}, "adjustments": {}}
    try:
        built = scenario.keeping_events(scenario.merged(document, changes))
    except InputError as error:
        values = few_values(typical)
        raise InputError(f"With values from the middle of the draws ({values}): {error}") from None
    return flatten(prepare(built), drawn=drawn), built


def without_monitoring(system: System) -> System:
    """Return the system without its monitored totals, for a solver that has no use for them."""
    formulas = system.dependence.formulas if system.dependence else None
    dependence = Dependence(formulas, frozenset(formulas)) if formulas else None
    return replace(system, monitored={}, dependence=dependence)
