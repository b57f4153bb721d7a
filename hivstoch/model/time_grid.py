"""The output times, and the matching of other times to them despite floating-point rounding."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

TIME_ROUNDING = 1e-12  # times that differ by less than this share of their size are one instant


def as_fraction(value: float) -> Fraction:
    """The fraction that a float stands for, such as 1/10 for 0.1 and 1/24 for 0.041666..."""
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
        first, step, denominator = self._integers
        return (first + index * step) / denominator if index else self.start

    def tolerance(self, time: float) -> float:
        """The distance from `time` within which another time is the same instant."""
        return min(TIME_ROUNDING * max(abs(self.start), abs(time)), 1e-3 * self.every)

    def count(self) -> int:
        """The number of multiples of `every`, from zero, that do not pass `until`."""
        span = self.until - self.start + self.tolerance(self.until)
        return max(math.floor(span / self.every) + 1, 0)

    def times(self) -> np.ndarray:
        """The output times, which always end at `until`."""
        last = self.until - self.tolerance(self.until)
        inner = (time for time in map(self.point, range(1, self.count())) if time < last)
        return np.array([self.start, *inner, self.until])

    def snapped(self, time: float) -> float:
        """The output time that `time` differs from only by rounding, or else `time` itself."""
        steps = (time - self.start) / self.every
        nearest = self.point(round(steps)) if abs(steps) < 1e18 else time
        close = (near for near in (self.until, nearest) if abs(near - time) <= self.tolerance(time))
        return next(close, time)

    def instants(self, times: Iterable[float]) -> dict[float, float]:
        """One time for each group of `times` that differ only by rounding, by each of them."""
        found, instant = {}, -math.inf
        for time in sorted(set(times)):
            if time - instant > self.tolerance(time):
                instant = self.snapped(time)
            found[time] = instant
        return found
