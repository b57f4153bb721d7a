"""The linear noise approximation: the spread that a large population has around the ODE.

The covariance C follows dC/dt = J·C + C·J' + B, where J is the Jacobian of the equations and B
sums each event's rate times the outer product of its change (van Kampen 2007, chapter 10).
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from hivstoch.analysis.validation import large_noise
from hivstoch.engine.ode.integrator import OdeError, integrate
from hivstoch.expressions.evaluate import derivative
from hivstoch.expressions.tree import COMPARISONS, ONE, ZERO, Expr, name, num, total, walk
from hivstoch.model.actions import Action
from hivstoch.model.system import System
from hivstoch.model.transforms.linear_chain import without_waits

_FEW_COUNTS = 40  # up to this many, each covariance gets an equation of its own
_MOST_COUNTS = 100  # and up to this many, if the matrix form fails


class NoApproximation(Exception):
    """Its message completes the sentence 'The spread was not checked, because ...'."""


def standard_deviations(system: System, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return the approximate sd of each compartment, counter and total over strata at `times`."""
    staged = without_waits(system)
    flat = staged.system
    _check(flat)
    groups = staged.stages | {key: (key,) for key in flat.counters}
    groups |= {
        key: tuple(stage for cell in cells for stage in staged.stages[cell])
        for key, cells in system.totals.items()
    }
    counts, found = len(flat.compartments) + len(flat.counters), None
    if counts > large_noise.MOST_COUNTS:
        raise NoApproximation(f"the model has more than {large_noise.MOST_COUNTS} counts")
    if counts > _FEW_COUNTS and all(action.times for action in flat.actions):
        found = large_noise.variances(flat, list(groups.values()), times)
    if found is None and counts > _MOST_COUNTS:
        raise NoApproximation("the model is large, and is stiff or has an action on a condition")
    if found is None:
        found = _variances(flat, list(groups.values()), times)
    return dict(zip(groups, np.sqrt(np.maximum(found, 0.0)), strict=True))


def _variances(flat: System, groups: list[tuple[str, ...]], times: np.ndarray) -> np.ndarray:
    """Return the variance of the sum of each group of counts (rows) at `times`."""
    means = {**flat.equations, **flat.counter_rates}
    position = {key: index for index, key in enumerate(means)}

    def cov(a: str, b: str) -> Expr:
        return name(".cov.{}.{}".format(*sorted((position[a], position[b]))))

    jacobian, diffusion = (
        {key: _gradient(tree, means) for key, tree in means.items()},
        _diffusion(flat),
    )
    right_hand_sides = {
        cov(a, b).id: total(
            [
                *(entry * cov(k, b) for k, entry in jacobian[a].items()),
                *(entry * cov(a, k) for k, entry in jacobian[b].items()),
                *diffusion[a, b],
            ]
        )
        for a, b in combinations_with_replacement(means, 2)
    }

    def with_covariance(action: Action) -> Action:
        """Extend an action x -> g(x) to set C to G·C·G', plus a share's binomial variance."""
        moved = {k: _gradient(tree, means) for k, tree in action.expected.items() if k in means}
        rows = {key: moved.get(key, {key: ONE}) for key in means}
        shares = [move for move in action.moves if move.is_share]
        changes = {
            cov(a, b).id: total(
                [
                    *(g * h * cov(k, m) for k, g in rows[a].items() for m, h in rows[b].items()),
                    *(
                        num(m.change.get(a, 0) * m.change.get(b, 0)) * m.expected * (ONE - m.amount)
                        for m in shares
                    ),
                ]
            )
            for a in moved
            for b in means
        }
        return replace(action, set={**action.set, **changes})

    start = {key: flat.initial.get(key, 0.0) for key in (*means, *right_hand_sides)}
    acting = replace(flat, actions=tuple(map(with_covariance, flat.actions)))
    try:
        solution = integrate(acting, means | right_hand_sides, start, times, tolerance=1e-7)
    except OdeError:
        raise NoApproximation("its equations could not be solved") from None
    return np.array([sum(solution[cov(a, b).id] for a in keys for b in keys) for keys in groups])


def _check(system: System) -> None:
    """Raise NoApproximation if the approximation does not hold."""
    people = frozenset(system.compartments)
    rates = walk(*(event.rate for event in system.events))
    jumps = any(
        n.op in COMPARISONS and not people.isdisjoint(n.names) and ZERO not in n.args for n in rates
    )
    for action in system.actions:
        reads = [action.when or ZERO, *(v for k, v in action.set.items() if k not in people)]
        jumps |= any(not people.isdisjoint(tree.names) for tree in reads)
    if any(m.is_share and m.source in m.amount.names for a in system.actions for m in a.moves):
        raise NoApproximation("the share that an action moves depends on how many are there")
    if jumps:
        raise NoApproximation("rates jump when counts pass a threshold, which it does not cover")


def _gradient(tree: Expr, counts: Mapping[str, Expr]) -> dict[str, Expr]:
    return {key: derivative(tree, key) for key in sorted(tree.names) if key in counts}


def _diffusion(system: System) -> dict[tuple[str, str], list[Expr]]:
    """Return the terms of each entry of the diffusion matrix B."""
    terms = defaultdict(list)
    for event, change in zip(system.events, system.changes, strict=True):
        for a, first in change.items():
            for b, second in change.items():
                terms[a, b].append(num(first * second) * event.rate)
    return terms
