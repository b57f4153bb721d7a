"""What, apart from noise and leaping, can make a model's mean depart from its ODE.

The mean follows the ODE exactly if every rate is affine in the counts (a constant plus multiples of
them), no event is held back for want of people, and both start from the same state.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from hivstoch.engine.ode.solve import Solution
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import Expr
from hivstoch.model.flatten import flatten
from hivstoch.model.scenario import Scenario
from hivstoch.model.system import System

NONLINEARITY = "nonlinearity"
SHORTAGE = "events that stop when there is no one to take"
WAITS = "waits that the ODE only approximates"
ROUNDING = "rounding to whole people"


def departures(system: System, solution: Solution) -> list[str]:
    """Return the causes that apply to this model. With none, its true mean follows the ODE."""
    found = {
        NONLINEARITY: not _is_affine(system),
        SHORTAGE: _can_run_short(system, solution.times),
        WAITS: bool(solution.approximated),
    }
    return [cause for cause, applies in found.items() if applies]


def rounding(scenario: Scenario, system: System, factor: float) -> list[str]:
    """Return [ROUNDING] if an action rounds, or if the start times `factor` is not whole.

    `system` is the scenario flattened without rounding.
    """
    counts = (value * factor for value in system.initial.values())
    is_whole = all(math.isclose(n, round(n), rel_tol=1e-13, abs_tol=1e-12) for n in counts)
    rounded = flatten(scenario)
    is_limit = (rounded.actions, rounded.initial) == (system.actions, system.initial)
    return [] if is_whole and is_limit else [ROUNDING]


def _is_affine(system: System) -> bool:
    """Return True if all rates and actions are affine in the counts.

    An action whose condition, or whose new value for a parameter, depends on counts is not.
    """
    people = frozenset(system.compartments)
    degree = _degree_in(people)
    most = [(event.rate, 1) for event in system.events]
    for action in system.actions:
        most += [(tree, int(key in people)) for key, tree in action.expected.items()]
        most += [(action.when, 0)] if action.when else []
    return all(degree(tree) <= allowed for tree, allowed in most)


def _degree_in(people: frozenset[str]) -> Callable[[Expr], float]:
    """Return a function that gives an expression's degree in the counts: inf if no polynomial."""

    @cache
    def degree(node: Expr) -> float:
        if people.isdisjoint(node.names):
            return 0
        if node.op == "name":
            return 1
        degrees = list(map(degree, node.args))
        if node.op == "*":
            return sum(degrees)
        is_affine_step = (
            node.op in ("+", "neg")
            or (node.op == "/" and not degrees[1])
            or (node.op == "if" and not degrees[0])
        )
        return max(degrees) if is_affine_step else math.inf

    return degree


def _can_run_short(system: System, times: np.ndarray) -> bool:
    """Return True if some event has a positive rate while it lacks the reactants to fire."""
    free = (*system.compartments, *system.assigned)
    # Arbitrary values, at which a rate is unlikely to be zero by coincidence
    values = system.parameters_at(times) | {key: 7.3 + 1 / (2 + k) for k, key in enumerate(free)}
    return any(
        np.any(evaluate(event.rate, values | {key: float(left)}) > 0)
        for event in system.events
        for key, count in event.reactants
        for left in {0, count - 1}
    )
