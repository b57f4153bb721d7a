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
_WOBBLE = 0.1  # the share of its range by which a function of time may vary within a window
_STEPS = LOGICAL | {"floor", "ceil"}


@dataclass(frozen=True)
class TimeWindows:
    """`edges` runs from the start to the end; the last window is that one instant."""

    system: System
    edges: np.ndarray
    constant_parameters: Mapping[str, float]  # the parameters that hold still throughout

    @cached_property
    def values(self) -> dict[str, Any]:
        """For each name that is constant within a window: a number, or one for each window."""
        ends = np.append(np.nextafter(self.edges[1:], -np.inf), self.edges[-1])
        return self._values(self.edges, self.edges, ends)

    @cached_property
    def constant_names(self) -> frozenset[str]:
        return frozenset(self.values)

    def _values(self, opening: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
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

    def with_schedules(self, tree: Expr) -> Expr:
        """`tree` with each scheduled parameter as the line that it follows within a window."""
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
        """`tree` as it reads inside one window, where steps in time alone are constants."""

        def rule(node: Expr) -> Expr | None:
            if "t" not in node.names:
                return node
            is_step = node.op in _STEPS and self.is_of_time(node)
            return substitute(node, {"t": OPENING}) if is_step else None

        return rewrite(self.with_schedules(tree), rule)

    def is_of_time(self, node: Expr) -> bool:
        """Whether `node` is a function of time and of nothing that differs between replicates."""
        return "t" in node.names and node.names - {"t"} <= self.constant_names


def find_windows(
    system: System,
    trees: Iterable[Expr],
    constant_parameters: Mapping[str, float],
    *,
    smooth: bool = True,
) -> TimeWindows:
    """The windows for `trees`, given the parameters that hold `still`.

    Without `smooth`, they end only at jumps, however much a tree changes between them.
    """
    knots = [time for schedule in system.schedules.values() for time in schedule.times]
    knots += system.breaks
    inside = [time for time in knots if system.start < time < system.until]
    line = TimeWindows(
        system, np.unique([system.start, *inside, system.until]), constant_parameters
    )
    timed = [tree for tree in map(line.with_schedules, trees) if "t" in tree.names]
    steps = [node for node in walk(*timed) if node.op in _STEPS and line.is_of_time(node)]
    for step in sorted(steps, key=lambda node: node.depth):
        line = _with_edges(line, _jumps(line, _inner_steps_fixed(line, step), step))
    signals = _signals(line, [line.within_window(tree) for tree in timed if smooth])
    return _with_edges(line, np.concatenate([[], *(_bends(line, signal) for signal in signals)]))


def _inner_steps_fixed(line: TimeWindows, step: Expr) -> Expr:
    return call(step.op, *map(line.within_window, step.args))


def _with_edges(line: TimeWindows, more: np.ndarray) -> TimeWindows:
    return TimeWindows(line.system, np.union1d(line.edges, more), line.constant_parameters)


def _signals(line: TimeWindows, trees: list[Expr]) -> list[Expr]:
    """The largest parts of `trees` that are functions of time alone."""
    found: dict[Expr, None] = {}

    def rule(node: Expr) -> Expr | None:
        if line.is_of_time(node):
            found[node] = None
        return node if node in found or "t" not in node.names else None

    for tree in trees:
        rewrite(tree, rule)
    return list(found)


def _enclose(
    line: TimeWindows, tree: Expr, opening: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[np.ndarray]:
    values = line._values(opening, low, high)
    return [np.broadcast_to(evaluate(end, values), low.shape) for end in Enclosure()(tree)]


def _jumps(line: TimeWindows, step: Expr, typed: Expr) -> np.ndarray:
    """Each first instant at which a comparison, floor or ceil of time has a new value."""
    opening = low = line.edges[:-1]
    high, found = line.edges[1:], [np.empty(0)]
    while len(low):
        _check_count(len(low) + sum(map(len, found)), typed)
        least, most = _enclose(line, step, opening, low, high)
        unsure = (least != most) & ~(np.isnan(least) & np.isnan(most))
        opening, low, high = opening[unsure], low[unsure], high[unsure]
        middle = low + (high - low) / 2
        located = (middle <= low) | (middle >= high)
        found.append(high[located])
        opening, low, middle, high = (part[~located] for part in (opening, low, middle, high))
        opening, low, high = np.tile(opening, 2), np.append(low, middle), np.append(middle, high)
    return np.concatenate(found)


def _bends(line: TimeWindows, signal: Expr) -> np.ndarray:
    """Times that halve windows until `signal` varies little within each."""
    opening = low = line.edges[:-1]
    high, found, seen = line.edges[1:], [np.empty(0)], np.empty(0)
    loosest = 0.0
    shortest = (line.edges[-1] - line.edges[0]) * 1e-12
    while len(low):
        _check_count(len(low) + sum(map(len, found)), signal)
        middle = low + (high - low) / 2
        seen = np.concatenate([seen, _enclose(line, signal, opening, middle, middle)[0]])
        seen = seen[np.isfinite(seen)]
        seen = np.array([seen.min(), seen.max()]) if len(seen) else seen
        allowed = max(_WOBBLE * np.ptp(seen), 1e-3 * np.abs(seen).max()) if len(seen) else 0.0
        least, most = _enclose(line, signal, opening, low, np.nextafter(high, -np.inf))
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
