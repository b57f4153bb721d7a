"""The output times, and the matching of other times to them despite floating-point rounding."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

TIME_ROUNDING = 1e-12  # the relative difference below which two times count as equal


def as_fraction(value: float) -> Fraction:
    """Return the fraction that a float stands for: 1/10 for 0.1, and 1/24 for 0.041666..."""
    decimal = Fraction(repr(value))
    if decimal.denominator <= 10**6:
        return decimal
    simple = decimal.limit_denominator(10**6)
    return simple if math.isclose(simple, value, rel_tol=1e-14) else decimal


@dataclass(frozen=True)
class Grid:
    """The times start, start + every, ... and `until`, free of accumulated rounding error."""

    start: float
    until: float
    every: float

    @cached_property
    def _integers(self) -> tuple[int, int, int]:
        """The numerators of `start` and `every` over a common denominator, and that denominator."""
        start, every = as_fraction(self.start), as_fraction(self.every)
        denominator = math.lcm(start.denominator, every.denominator)
        return int(start * denominator), int(every * denominator), denominator

    def point(self, index: int) -> float:
        """Return start + index*every, computed exactly and rounded once."""
        first, step, denominator = self._integers
        return (first + index * step) / denominator if index else self.start

    def tolerance(self, time: float) -> float:
        """Return the distance from `time` within which another time counts as equal to it."""
        return min(TIME_ROUNDING * max(abs(self.start), abs(time)), 1e-3 * self.every)

    def count(self) -> int:
        """Return the number of grid points from `start` up to and including `until`."""
        span = self.until - self.start + self.tolerance(self.until)
        return max(math.floor(span / self.every) + 1, 0)

    def times(self) -> np.ndarray:
        """Return the output times, which always end at `until`."""
        last = self.until - self.tolerance(self.until)
        inner = (time for time in map(self.point, range(1, self.count())) if time < last)
        return np.array([self.start, *inner, self.until])

    def snapped(self, time: float) -> float:
        """Return the output time that differs from `time` only by rounding, or else `time`."""
        steps = (time - self.start) / self.every
        nearest = self.point(round(steps)) if abs(steps) < 1e18 else time
        close = (near for near in (self.until, nearest) if abs(near - time) <= self.tolerance(time))
        return next(close, time)

    def instants(self, times: Iterable[float]) -> dict[float, float]:
        """Map each of `times` to one shared value for all that differ from it only by rounding."""
        found, instant = {}, -math.inf
        for time in sorted(set(times)):
            if time - instant > self.tolerance(time):
                instant = self.snapped(time)
            found[time] = instant
        return found
