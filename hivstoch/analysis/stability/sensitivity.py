"""R0 as a function of one parameter: its normalised sensitivity index, and where it crosses 1."""

import math
from functools import cache

import numpy as np
from scipy.optimize import brentq

from hivstoch.analysis.stability.next_generation import next_generation
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.model.flatten import flatten
from hivstoch.model.scenario import Scenario
from hivstoch.model.system import System
from hivstoch.model.transforms.autonomous import AutonomousSystem, freeze

_STEPS = (2.0**-8, 2.0**-14, 2.0**-20)  # relative; a smaller one is tried when a kink is near
_CENTRAL = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60  # weights of a first derivative, sixth order
_ONE_SIDED = np.array([-11, 18, -9, 2]) / 6  # third order
_DOUBLINGS = (0.5, 1, 2, 3, 5, 8, 12, 17, 23, 30)


class R0Function:
    """R0 with one parameter turned, and with it whatever is made from that parameter."""

    def __init__(
        self, scenario: Scenario, system: System, frozen: AutonomousSystem, key: str
    ) -> None:
        time = frozen.system.parameters["t"]
        if key not in system.parameters:  # it is made of others, so cut it loose
            value = constant(scenario.expansions[key], frozen.system.parameters)
            scenario = scenario.set({key: value})
            system = flatten(scenario)
            frozen = freeze(system, time)
        self._scenario, self._frozen, self._key, self._time = scenario, frozen, key, time
        self.value = frozen.system.parameters[key]
        self._needs_rebuilding = key not in system.varying and self._shapes_the_system(system)
        self._is_used = self._needs_rebuilding or any(key in e.rate.names for e in system.events)
        self._r0 = cache(self._r0_at)

    def _shapes_the_system(self, system: System) -> bool:
        """Whether the start or a wait, which a system holds as numbers, uses the parameter."""
        starts = self._scenario.document["initial"].values()
        values = (start["value"] if isinstance(start, dict) else start for start in starts)
        if not system.has_waits and not any(isinstance(value, str) for value in values):
            return False
        try:
            other = flatten(self._scenario.set({self._key: self.value * 0.99 or 1e-3}))
        except InputError:
            return True
        waits = [[event.wait for event in each.events] for each in (system, other)]
        return other.initial != system.initial or waits[0] != waits[1]

    def _r0_at(self, value: float) -> float:
        """NaN where there is none, as when a share above 1 makes a rate negative."""
        try:
            if not self._needs_rebuilding:
                return next_generation(self._frozen.with_parameter(self._key, value).system).r0
            frozen = freeze(flatten(self._scenario.set({self._key: value})), self._time)
            is_comparable = frozen.inexact == self._frozen.inexact
            return next_generation(frozen.system).r0 if is_comparable else math.nan
        except (InputError, np.linalg.LinAlgError):
            return math.nan

    def index(self) -> float | None:
        """(p/R0) dR0/dp, or None where R0 is zero or has no derivative."""
        if not self._r0(self.value) > 0:
            return None
        if not self._is_used:
            return 0.0
        for step in _STEPS:
            ratios = np.array([self._r0(self.value * (1 + k * step)) for k in range(-3, 4)])
            ratios = ratios / ratios[3] - 1
            left, right = -_ONE_SIDED @ ratios[3::-1] / step, _ONE_SIDED @ ratios[3:] / step
            if math.isclose(left, right, rel_tol=1e-5, abs_tol=1e-6):
                return _tidy(_CENTRAL @ ratios / step, step)
            if math.isnan(left) != math.isnan(right) and step != _STEPS[0]:  # at the end of a range
                return _tidy(right if math.isnan(left) else left, step)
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
        near = self.value
        for far in path:
            if math.isnan(self._r0(far)):
                return self._before_the_edge(near, far)
            if (root := self.crossing(near, far)) is not None:
                return root
            near = far
        return None

    def _before_the_edge(self, sound: float, unsound: float) -> float | None:
        """A crossing between a value that has an R0 and the end of the range that does."""
        for _ in range(24 if self._distance(sound) < 10 or not self.value else 0):
            middle = (sound + unsound) / 2
            if math.isnan(self._r0(middle)):
                unsound = middle
            elif (root := self.crossing(sound, middle)) is not None:
                return root
            else:
                sound = middle
        return None

    def crossing(self, first: float, second: float) -> float | None:
        """A value between the two at which R0 is 1, if it is on either side of 1 at them."""
        gaps = self._r0(first) - 1, self._r0(second) - 1
        if not (gaps[0] * gaps[1] <= 0 and abs(gaps[0] - gaps[1]) > 1e-12):
            return None
        try:
            root = brentq(lambda x: self._r0(x) - 1, first, second, xtol=1e-300, rtol=1e-13)
        except (ValueError, RuntimeError):
            return None
        return float(root) if abs(self._r0(root) - 1) < 1e-7 else None  # else it jumps past 1


def _tidy(index: float, step: float) -> float:
    """Without the digits that are only the rounding error of a difference."""
    return 0.0 if abs(index) < 1e-14 / step else round(float(index), 12)
