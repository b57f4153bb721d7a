"""Finds what depends on the drawn values, and keeps its formula in place of its number."""

from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter

from hivstoch.errors import InputError
from hivstoch.expressions.rounding import tolerant
from hivstoch.expressions.tree import Expr, call, substitute
from hivstoch.model.scenario import Scenario
from hivstoch.model.system import Dependence


def dependence(
    scenario: Scenario, drawn: Mapping[str, Expr], in_people: Callable[[Expr], Expr]
) -> Dependence:
    """`drawn` gives each drawn name's value from its draw, and `in_people` scales a start value."""
    typed = {key: tree for key, tree in scenario.formulas.items() if key not in scenario.expansions}
    for key, schedule in scenario.schedules.items():
        typed[key] = call("+", *schedule.formulas[0], *schedule.formulas[1])
    trees = {key: substitute(tree, scenario.expansions) for key, tree in {**typed, **drawn}.items()}
    uses = {key: sorted(n for n in tree.names if n in trees) for key, tree in trees.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        raise InputError(f"The drawn values are circular: {' -> '.join(error.args[1])}.") from None
    formulas: dict[str, Expr] = {}
    for key in order:
        if key in drawn or not formulas.keys().isdisjoint(uses[key]):
            formulas[key] = tolerant(
                in_people(trees[key]) if key in scenario.initial else trees[key]
            )
    for key, tree in scenario.period_formulas.items():
        if used := sorted(substitute(tree, scenario.expansions).names & formulas.keys()):
            raise InputError(
                f"The period `over` of the output {key} depends on {used[0]}, so it cannot be "
                "drawn. Give the period a fixed length."
            )
    return Dependence(formulas, frozenset(formulas))
