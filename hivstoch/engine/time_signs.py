"""Conditions on time alone, made safe from rounding.

No float need satisfy `t - floor(t) == 0.3`, and `3*t >= 0.9` can turn true just after the row at
0.3. So the crossings of each such comparison are located once, and the sign of its two sides'
difference becomes a step schedule, which is zero for exactly one instant at each crossing.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby

import numpy as np

from hivstoch.engine.time_windows import find_windows
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import COMPARISONS, ZERO, Expr, call, name, rewrite
from hivstoch.model.elements import Schedule
from hivstoch.model.system import System


def with_time_signs(system: System, constant_parameters: Mapping[str, float]) -> System:
    """Return the system with a step schedule in place of each comparison of time in a condition.

    Such a comparison reads only time, schedules and `constant_parameters`, and nothing drawn.
    """
    continuous = {"t", *(key for key, each in system.schedules.items() if each.between == "linear")}
    known = {"t", *system.schedules, *constant_parameters} - system.drawn
    signs: dict[tuple[Expr, ...], Expr] = {}

    def rule(node: Expr) -> Expr | None:
        if continuous.isdisjoint(node.names):
            return node
        if node.op not in COMPARISONS or not node.names <= known:
            return None
        sign = signs.setdefault(node.args, name(f"sign.{len(system.schedules) + len(signs)}"))
        return call(node.op, sign, ZERO)

    actions = [replace(a, when=rewrite(a.when, rule)) if a.when else a for a in system.actions]
    if not signs:
        return system
    schedules = {
        sign.id: _signs(system, constant_parameters, *sides) for sides, sign in signs.items()
    }
    return replace(system, actions=tuple(actions), schedules={**system.schedules, **schedules})


def _signs(
    system: System, constant_parameters: Mapping[str, float], left: Expr, right: Expr
) -> Schedule:
    """Return the sign of left - right over the run, as a step schedule."""
    grid = system.grid
    first, last = grid.start - grid.tolerance(grid.start), grid.until + grid.tolerance(grid.until)
    wider = replace(system, start=first, until=last, actions=(), monitored={})
    tests = [call(">", left, right), call(">=", left, right), call("<", left, right)]
    jumps = find_windows(wider, [left, right], constant_parameters, smooth=False).edges
    windows = find_windows(wider, tests, constant_parameters, smooth=False)
    above, reaches, below = (
        np.broadcast_to(evaluate(windows.within_window(test), windows.values), windows.edges.shape)
        for test in tests
    )
    signs = np.where(reaches + below > 0, above - below, np.nan)
    crosses = np.append(False, signs[1:] * signs[:-1] < 0) & ~np.isin(windows.edges, jumps)
    instants = grid.instants(windows.edges.tolist())
    steps: dict[float, float] = {}
    for instant, group in groupby(range(len(signs)), lambda k: instants[windows.edges[k]]):
        near = list(group)
        after = float(signs[near[-1]])
        steps[instant] = 0.0 if crosses[near].any() or (signs[near] == 0).any() else after
        if steps[instant] == 0 != after:
            steps[float(np.nextafter(instant, np.inf))] = after
    return Schedule(tuple(steps), tuple(steps.values()), "step")
