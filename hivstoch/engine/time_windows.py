"""Cuts a run's time into windows within which nothing jumps and nothing changes much.

Jumps and pulses are found by interval arithmetic, not by sampling, so none is too narrow to see.
A window holds its start but not its end. The windows do not depend on the output grid.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hivstoch import limits
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.intervals import EARLIEST, LATEST, Enclosure
from hivstoch.expressions.tree import LOGICAL, TIME, Expr, call, name, rewrite, substitute, walk
from hivstoch.model.system import System

OPENING = name("t.opening")  # when the present window began
_MOST_VARIATION = 0.1  # of a function of time within a window, as a share of its range
_STEPS = LOGICAL | {"floor", "ceil"}


@dataclass(frozen=True)
class TimeWindows:
    """The time windows of a run. `edges` holds their starts; the last window is the end instant."""

    system: System
    edges: np.ndarray
    constant_parameters: Mapping[str, float]  # the parameters that never change

    @cached_property
    def values(self) -> dict[str, Any]:
        """For each name that is constant within a window: a number, or one for each window."""
        ends = np.append(np.nextafter(self.edges[1:], -np.inf), self.edges[-1])
        return self.values_between(self.edges, self.edges, ends)

    @cached_property
    def constant_names(self) -> frozenset[str]:
        return frozenset(self.values)

    def values_between(
        self, opening: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> dict[str, Any]:
        """Return the constants of the windows that start at `opening`, for t in [low, high]."""
        found = {**self.constant_parameters, OPENING.id: opening, EARLIEST.id: low, LATEST.id: high}
        for key, schedule in self.system.schedules.items():
            times, values = np.array(schedule.times), np.array(schedule.values)
            piece = np.searchsorted(times, opening, side="right")
            slopes = np.zeros(len(times) + 1)
            if schedule.between == "linear":
                slopes[1:-1] = np.diff(values) / np.diff(times)
            anchor = np.maximum(piece - 1, 0)
            found |= {f"{key}.value": values[anchor], f"{key}.since": times[anchor]}
            found |= {f"{key}.slope": slopes[piece], f"{key}.least": values.min()}
        return found

    @cached_property
    def _names_of_time(self) -> frozenset[str]:
        return self.constant_names | {"t"}

    def with_schedules(self, tree: Expr) -> Expr:
        """Return `tree` with each scheduled parameter as the line it follows within a window."""
        lines = {}
        for key in tree.names & self.system.schedules.keys():
            value, slope, since, least = (
                name(f"{key}.{part}") for part in ("value", "slope", "since", "least")
            )
            is_linear = self.system.schedules[key].between == "linear"
            # Rounding must not take the foot of a ramp below zero.
            lines[key] = call("max", least, value + slope * (TIME - since)) if is_linear else value
        return substitute(tree, lines)

    def within_window(self, tree: Expr) -> Expr:
        """Return `tree` as it reads inside one window, where step functions of t are constant."""

        def rule(node: Expr) -> Expr | None:
            if "t" not in node.names:
                return node
            is_step = node.op in _STEPS and self.is_of_time(node)
            return substitute(node, {"t": OPENING}) if is_step else None

        return rewrite(self.with_schedules(tree), rule)

    def is_of_time(self, node: Expr) -> bool:
        """Whether `node` is a function of time and of nothing that differs between replicates."""
        return "t" in node.names and node.names <= self._names_of_time


def find_windows(
    system: System,
    trees: Iterable[Expr],
    constant_parameters: Mapping[str, float],
    *,
    smooth: bool = True,
) -> TimeWindows:
    """Return the windows within which no expression in `trees` jumps or changes much.

    Without `smooth`, windows end only at jumps.
    """
    knots = [time for schedule in system.schedules.values() for time in schedule.times]
    knots += system.breaks
    inside = [time for time in knots if system.start < time < system.until]
    windows = TimeWindows(
        system, np.unique([system.start, *inside, system.until]), constant_parameters
    )
    timed = [tree for tree in map(windows.with_schedules, trees) if "t" in tree.names]
    steps = [node for node in walk(*timed) if node.op in _STEPS and windows.is_of_time(node)]
    for step in sorted(steps, key=lambda node: node.depth):
        inner_fixed = call(step.op, *map(windows.within_window, step.args))
        windows = _with_edges(windows, _jumps(windows, inner_fixed, step))
    functions = _time_functions(windows, [windows.within_window(tree) for tree in timed if smooth])
    return _with_edges(
        windows, np.concatenate([[], *(_bisections(windows, function) for function in functions)])
    )


def _with_edges(windows: TimeWindows, more: np.ndarray) -> TimeWindows:
    return TimeWindows(windows.system, np.union1d(windows.edges, more), windows.constant_parameters)


def _time_functions(windows: TimeWindows, trees: list[Expr]) -> list[Expr]:
    """Return the largest subexpressions of `trees` that are functions of time alone."""
    found: dict[Expr, None] = {}

    def rule(node: Expr) -> Expr | None:
        if windows.is_of_time(node):
            found[node] = None
        return node if node in found or "t" not in node.names else None

    for tree in trees:
        rewrite(tree, rule)
    return list(found)


def _enclose(
    windows: TimeWindows, tree: Expr, opening: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[np.ndarray]:
    """Return lower and upper bounds on `tree` for t in each interval [low, high]."""
    values = windows.values_between(opening, low, high)
    return [np.broadcast_to(evaluate(end, values), low.shape) for end in Enclosure()(tree)]


def _jumps(windows: TimeWindows, step: Expr, typed: Expr) -> np.ndarray:
    """Return the instants at which a comparison, floor or ceil of time changes, by bisection."""
    opening = low = windows.edges[:-1]
    high, found = windows.edges[1:], [np.empty(0)]
    while len(low):
        _check_count(len(low) + sum(map(len, found)), typed)
        least, most = _enclose(windows, step, opening, low, high)
        unsure = (least != most) & ~(np.isnan(least) & np.isnan(most))
        opening, low, high = opening[unsure], low[unsure], high[unsure]
        middle = low + (high - low) / 2
        located = (middle <= low) | (middle >= high)
        found.append(high[located])
        opening, low, middle, high = (part[~located] for part in (opening, low, middle, high))
        opening, low, high = np.tile(opening, 2), np.append(low, middle), np.append(middle, high)
    return np.concatenate(found)


def _bisections(windows: TimeWindows, function: Expr) -> np.ndarray:
    """Return the times that halve windows until `function` varies little within each."""
    opening = low = windows.edges[:-1]
    high, found, seen = windows.edges[1:], [np.empty(0)], np.empty(0)
    loosest = 0.0
    shortest = (windows.edges[-1] - windows.edges[0]) * 1e-12
    while len(low):
        _check_count(len(low) + sum(map(len, found)), function)
        middle = low + (high - low) / 2
        seen = np.concatenate([seen, _enclose(windows, function, opening, middle, middle)[0]])
        seen = seen[np.isfinite(seen)]
        seen = np.array([seen.min(), seen.max()]) if len(seen) else seen
        allowed = (
            max(_MOST_VARIATION * np.ptp(seen), 1e-3 * np.abs(seen).max()) if len(seen) else 0.0
        )
        least, most = _enclose(windows, function, opening, low, np.nextafter(high, -np.inf))
        with np.errstate(invalid="ignore"):
            widths = most - least
        # The bounds of f(t) - f(t) narrow with the window and never close. Those of a pulse do not
        # narrow until it is found. So bounds that have narrowed everywhere are good enough.
        loosest = loosest or float(np.max(widths, where=np.isfinite(widths), initial=0))
        allowed = max(allowed, 0.01 * loosest * (len(low) > 64))
        wide = ~(widths <= allowed) & ~(np.isnan(least) & np.isnan(most))
        wide &= (high - low > shortest) & (low < middle) & (middle < high)
        opening, low, middle, high = opening[wide], low[wide], middle[wide], high[wide]
        found.append(middle)
        opening, low, high = np.tile(opening, 2), np.append(low, middle), np.append(middle, high)
    return np.concatenate(found)


def _check_count(count: int, tree: Expr) -> None:
    if count > limits.TIME_WINDOWS:
        raise InputError(
            f"'{str(tree)[:200]}' changes too often or too sharply to follow: it needs more than "
            f"the limit of {limits.TIME_WINDOWS:,} time windows. Smooth it, or shorten the run."
        )
