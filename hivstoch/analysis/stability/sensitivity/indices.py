"""R0 as a function of one parameter: its normalised sensitivity index, and where it crosses 1."""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from scipy.optimize import brentq

from hivstoch.analysis.stability.exact_waits import with_exact_waits
from hivstoch.analysis.stability.next_generation import next_generation
from hivstoch.analysis.stability.sensitivity.variation import Variation
from hivstoch.errors import InputError
from hivstoch.model.system import System

_STEPS = (2.0**-8, 2.0**-14, 2.0**-20)  # relative; a smaller one is tried near a corner
# Finite-difference weights (Fornberg 1988, Math. Comp. 51:699). All three differences share seven
# values of R0. Those of scipy.differentiate need nine for a lower order, and so take longer.
_CENTRAL = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60  # sixth order
_ONE_SIDED = np.array([-11, 18, -9, 2]) / 6  # third order
_FIRST_ORDER_STEP = 2.0**-17
_DOUBLINGS = (0.5, 1, 2, 3, 5, 8, 12, 17, 23, 30)  # how far out to look for R0 = 1


class R0Function:
    """R0 as a function of one parameter, given that it is `r0` at the present value."""

    def __init__(self, variation: Variation, r0: float) -> None:
        self._variation, self.value, self._is_used = variation, variation.value, variation.is_used
        self._present, self._r0 = r0, cache(self._r0_at)

    @cached_property
    def _is_same_model(self) -> bool:
        """Return False if giving the parameter a value of its own has changed R0."""
        return math.isclose(self._computed(self.value, _exact), self._present, rel_tol=1e-9)

    def _r0_at(self, value: float) -> float:
        return self._computed(value, _exact) if self._is_same_model else math.nan

    def _computed(self, value: float, r0_of: Callable[[System], float]) -> float:
        """Return R0, or NaN if it has no value, as when a share above 1 makes a rate negative."""
        try:
            return r0_of(with_exact_waits(self._variation.at(value)).system)
        except (InputError, OverflowError, np.linalg.LinAlgError):
            return math.nan

    def first_order_index(self, nearby: Callable[[System], float]) -> float | None:
        """Return the index from two values of `nearby`, a cheap R0 that is right to first order.

        It is None if the differences to the left and to the right disagree.
        """
        if not (self._is_used and self.value):
            return 0.0
        left, right = (
            (self._computed(self.value * (1 + step), nearby) / self._present - 1) / step
            for step in (-_FIRST_ORDER_STEP, _FIRST_ORDER_STEP)
        )
        is_smooth = math.isclose(left, right, rel_tol=1e-3, abs_tol=1e-7)
        return round((left + right) / 2, 9) + 0.0 if is_smooth else None

    def index(self) -> float | None:
        """Return (p/R0) dR0/dp, or None if R0 is zero or has no derivative.

        A corner shows as a disagreement between the differences to the left and to the right.
        """
        if not self._r0(self.value) > 0:
            return None
        if not self._is_used:
            return 0.0
        for step in _STEPS:
            ratios = np.array([self._r0(self.value * (1 + k * step)) for k in range(-3, 4)])
            ratios = ratios / ratios[3] - 1
            left, right = -_ONE_SIDED @ ratios[3::-1] / step, _ONE_SIDED @ ratios[3:] / step
            if math.isclose(left, right, rel_tol=1e-5, abs_tol=1e-6):
                return _rounded(_CENTRAL @ ratios / step, step)
            if math.isnan(left) != math.isnan(right) and step != _STEPS[0]:  # at the end of a range
                return _rounded(right if math.isnan(left) else left, step)
        return None

    def threshold(self) -> float | None:
        """The value nearest to the present one, by ratio, at which R0 crosses 1."""
        if not self._is_used:
            return None
        if self.value:
            rising = [self.value * 2**n for n in _DOUBLINGS]
            paths = [rising, [*(self.value / 2**n for n in _DOUBLINGS), 0.0]]
        else:
            paths = [[2.0**n for n in range(-40, 31, 3)]]
        found = [root for path in paths if (root := self._first_crossing(path)) is not None]
        return min(found, key=self._distance, default=None)

    def _distance(self, other: float) -> float:
        return abs(math.log(other / self.value)) if other and self.value else math.inf

    def _first_crossing(self, path: list[float]) -> float | None:
        """Return the first value at which R0 is 1, going along `path` from the present one."""
        near = self.value
        for far in path:
            if math.isnan(self._r0(far)):
                return self._crossing_before_invalid(near, far)
            if (root := self.crossing(near, far)) is not None:
                return root
            near = far
        return None

    def _crossing_before_invalid(self, valid: float, invalid: float) -> float | None:
        """Bisect between a value with an R0 and one without, looking for R0 = 1."""
        for _ in range(24 if self._distance(valid) < 10 or not self.value else 0):
            middle = (valid + invalid) / 2
            if math.isnan(self._r0(middle)):
                invalid = middle
            elif (root := self.crossing(valid, middle)) is not None:
                return root
            else:
                valid = middle
        return None

    def crossing(self, first: float, second: float) -> float | None:
        """Return a value between the two at which R0 is 1 (Brent's method), or None."""
        excess = self._r0(first) - 1, self._r0(second) - 1
        if not (excess[0] * excess[1] <= 0 and abs(excess[0] - excess[1]) > 1e-12):
            return None
        try:
            root = brentq(lambda x: self._r0(x) - 1, first, second, xtol=1e-300, rtol=1e-13)
        except (ValueError, RuntimeError):
            return None
        return float(root) if abs(self._r0(root) - 1) < 1e-7 else None  # else it jumps past 1


def _exact(system: System) -> float:
    return next_generation(system).r0


def _rounded(index: float, step: float) -> float:
    """Return `index` without the digits that are only a difference's rounding error."""
    return 0.0 if abs(index) < 1e-14 / step else round(float(index), 12)
