"""Per-capita rates of the infected over time, while the uninfected follow their own ODE."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from hivstoch.analysis.extinction.applicability import constant_rates_time, unusable
from hivstoch.analysis.stability.linearisation import Linearisation, uninfected_events
from hivstoch.analysis.stability.vector_field import tallies
from hivstoch.engine.ode.integrator import integrate
from hivstoch.engine.time_windows import find_windows
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import ZERO
from hivstoch.model.mean_field import drift
from hivstoch.model.system import System

_TOLERANCE = 1e-9  # of the interpolation, relative to a rate's largest value in its window
_REFINEMENTS = 40
_MOST_POINTS = 200_000
_MOST_VALUES = 10_000_000  # points times channels, in a large model
_DOUBLINGS = 24


@dataclass(frozen=True)
class Window:
    """A span of time in which the per-capita rates are smooth.

    `rates` maps times to a row of rates for each, or to a single row if they are constant.
    """

    start: float
    end: float
    rates: Callable[[np.ndarray], np.ndarray]

    @property
    def is_constant(self) -> bool:
        return len(self.rates(np.array([self.start, self.end]))) == 1


class DiseaseFreeTrajectory:
    """The ODE of the uninfected, in a system with no waits and no actions on the infected."""

    def __init__(self, system: System, linear: Linearisation) -> None:
        self.system, self.linear = system, linear
        self._events = uninfected_events(system.events, system.infected)
        acted = {key for action in system.actions for key in action.names}
        idle = {*system.infected, *tallies(system.events, system.compartments)} - acted
        changes = drift(self._events, system.compartments)
        self._drift = {k: tree for k, tree in changes.items() if k not in idle} or {".none": ZERO}
        causes = np.unique(linear.causes)
        self._trees = [*self._drift.values(), *(linear.events[k].rate for k in causes)]

    def values_at(self, times: np.ndarray) -> dict[str, float | np.ndarray]:
        """Return the parameters and the uninfected counts at `times`, which must rise."""
        grid = np.union1d([self.system.start], times)
        system = replace(self.system, until=float(grid[-1]))
        start = {key: system.initial.get(key, 0.0) for key in self._drift}
        found = integrate(system, self._drift, start, grid, tolerance=1e-12)
        kept = {key: values[-len(times) :] for key, values in found.items()}
        people = {k: np.maximum(v, 0) for k, v in kept.items() if k in system.initial}
        for key in people:
            if kept[key].min() < -1e-7 * max(1.0, np.abs(found[key]).max()):
                raise unusable("branching", f"with no one infected, the ODE takes {key} below zero")
        values = system.parameters_at(times) | kept | people
        self._check_rates(values)
        return values

    def _check_rates(self, values: dict[str, float | np.ndarray]) -> None:
        rates = [np.nan_to_num(evaluate(event.rate, values, snap=True)) for event in self._events]
        noise = 1e-7 * max((np.abs(rate).max() for rate in rates), default=0.0) + 1e-12
        for event, rate in zip(self._events, rates, strict=True):
            if np.min(rate) < -noise:
                raise InputError(f"With no one infected, the rate of '{event.name}' goes negative.")

    def rates(self, times: np.ndarray) -> np.ndarray:
        """Return a row of the channels' per-capita rates for each of `times`."""
        unique, back = np.unique(times, return_inverse=True)
        values = self.values_at(unique)
        points = np.empty((len(unique), len(self.linear.names)))
        for column, key in enumerate(self.linear.names):
            points[:, column] = values[key]
        return self.linear.per_capita(points.tolist())[back]

    def long_run_rates(self) -> tuple[float, np.ndarray]:
        """A time after which the rates no longer change, and what they are then."""
        start = self.system.start
        span = (
            max(constant_rates_time(self.system, self._trees, "branching"), self.system.until)
            - start
        )
        for doubling in range(1, _DOUBLINGS):
            end = start + span * 2**doubling
            rates = self.rates(start + (end - start) * np.array([0, 0.5, 0.61, 0.83, 1]))
            negligible = 1e-10 * rates.max(axis=0)
            if np.all(np.ptp(rates[1:], axis=0) <= negligible):
                return end, np.where(rates[-1] > 10 * negligible, rates[-1], 0.0)
        raise unusable("branching", "--before sets no time limit, and the uninfected never settle")

    def windows(self, end: float) -> list[Window]:
        """Return the rates up to `end`, as cubic splines refined to the tolerance."""
        edges = self._edges(end)
        grids = [_first_grid(*span, is_coarse=self.linear.is_large) for span in pairwise(edges)]
        known: dict[float, np.ndarray] = {}
        for _ in range(_REFINEMENTS):
            fine = [np.union1d(grid, (grid[1:] + grid[:-1]) / 2) for grid in grids]
            cuts = np.cumsum([len(grid) for grid in fine])
            is_full = self.linear.is_large and cuts[-1] * len(self.linear.actors) > _MOST_VALUES
            if cuts[-1] > _MOST_POINTS or is_full:
                break
            times = np.concatenate(fine).tolist()
            # Only in a large model does a point cost enough to be worth keeping.
            new = [time for time in times if not (self.linear.is_large and time in known)]
            known.update(zip(new, self.rates(np.array(new)), strict=True) if new else ())
            samples = np.split(np.array([known[time] for time in times]), cuts[:-1])
            refined = list(map(_refined, grids, fine, samples))
            if sum(map(len, refined)) == sum(map(len, grids)):
                curves = map(_interpolant, fine, samples)
                return list(map(Window, edges[:-1].tolist(), edges[1:].tolist(), curves))
            grids = refined
        raise unusable("branching", "the rates change too often or too sharply to follow")

    def _edges(self, end: float) -> np.ndarray:
        """Return the times at which rates may jump.

        They are found again after each action, since the parameters it sets can move later jumps.
        """
        system = self.system
        acts = [time for time in system.timetable if time < end]
        marks = np.unique([system.start, *acts, end])
        values = self.values_at(marks) if system.assigned else {}
        edges = []
        for index, (first, last) in enumerate(pairwise(marks.tolist())):
            assigned = {key: float(np.asarray(values[key])[index]) for key in system.assigned}
            part = replace(system, start=first, until=last)
            edges.append(find_windows(part, self._trees, {**system.parameters, **assigned}).edges)
        return np.unique(np.concatenate(edges))


def _first_grid(start: float, end: float, *, is_coarse: bool) -> np.ndarray:
    """Return the first knots, closer near the start, where there may be a brief transient."""
    last = np.nextafter(end, start)
    even, powers = (5, np.array([3, 6, 9])) if is_coarse else (9, np.arange(2, 12))
    return np.union1d(np.linspace(start, last, even), start + (last - start) / 4.0**powers)


def _interpolant(times: np.ndarray, rates: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    if np.all(np.ptp(rates, axis=0) <= 1e-12 * rates[0]):
        return lambda _: rates[:1]
    return CubicSpline(times, rates)


def _refined(grid: np.ndarray, fine: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """`grid` with more points wherever a spline through it misses a point of `fine`."""
    known = np.isin(fine, grid)
    between = fine[~known]
    after = np.searchsorted(grid, between)
    low, width = grid[after - 1], grid[after] - grid[after - 1]
    error = np.abs(_interpolant(grid, rates[known])(between) - rates[~known])
    is_off = (error > 16 * _TOLERANCE * rates.max(axis=0)).any(axis=1)  # halving gains a factor 16
    is_off &= error.max(axis=1, initial=0) * width > _TOLERANCE / 10  # unless too brief to matter
    return np.union1d(grid, low[is_off, None] + width[is_off, None] * np.array([0.25, 0.5, 0.75]))
