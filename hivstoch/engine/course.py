"""Follows equations through time windows and actions, by LSODA, which copes with stiffness."""

import math
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.integrate import LSODA, ODEintWarning, Radau, odeint

from hivstoch.engine.actions import Triggers, new_values
from hivstoch.engine.source import Function
from hivstoch.engine.timeline import Timeline, timeline
from hivstoch.errors import InputError
from hivstoch.model.expr import ZERO, Expr, call, rewrite, substitute
from hivstoch.model.parts import Action
from hivstoch.model.system import System

_MOST_STEPS = 100_000  # within one window
_MOST_FIRINGS = 10_000
_HUGE, _FAINTEST = 1e200, 1e-100
_solver_lock = threading.RLock()  # scipy does not promise that LSODA is re-entrant


class OdeError(InputError):
    """The equations have no solution that can be followed to the end."""


class Runaway(OdeError):
    """A compartment grows without bound."""


def integrate(
    system: System,
    slopes: Mapping[str, Expr],
    start: Mapping[str, float],
    times: np.ndarray,
    *,
    tolerance: float = 1e-10,
) -> dict[str, np.ndarray]:
    """Any equations in the system's parameters, under its schedules and actions.

    Gives each quantity in `slopes`, and each parameter that actions change, at `times`.
    """
    with _solver_lock:
        return _Course(system, slopes, start, times, tolerance).follow()


class _Course:
    """Integrates window by window, so that no jump or pulse is stepped over."""

    def __init__(
        self,
        system: System,
        slopes: Mapping[str, Expr],
        start: Mapping[str, float],
        times: np.ndarray,
        tolerance: float,
    ) -> None:
        self.system, self.slopes, self.times, self.tolerance = system, slopes, times, tolerance
        self.keys = list(slopes)
        self.y = np.array([start[key] for key in slopes], dtype=float)
        self.now = system.start
        self.parameters = dict(system.parameters)
        self.rows = np.empty((len(times), len(slopes) + len(system.assigned)))
        self.triggers = Triggers(system)
        self.held = self.triggers.initial(1)
        self.firings: list[float] = []
        self._seeds = _seeds(system)
        self._empty: set[str] = set()
        self._is_stale = False  # an action has changed what the windows were worked out from
        self._functions: dict[tuple[Expr, ...], Function] = {}

    def follow(self) -> dict[str, np.ndarray]:
        self._act(timed=True)
        while self.now < self.system.until:
            self._is_stale = False
            for end in self._windows():
                while self.now < end and not self._is_stale:
                    self._advance(end)
                    self.y[[key in self._empty for key in self.keys]] = 0.0
                    self._act(timed=self.now == end)
                if self._is_stale:
                    break
        self._empty = set()
        self._record(len(self.times) - 1, self.y[None])
        return dict(zip([*self.keys, *self.system.assigned], self.rows.T, strict=True))

    def _windows(self) -> Iterator[float]:
        """Set up the equations of each window in turn, and give its end."""
        trees = [*self.slopes.values(), *self.triggers.conditions]
        line = timeline(replace(self.system, start=self.now), trees, self.parameters)
        self._empty = self._stay_empty()
        zeros = dict.fromkeys(self._empty, ZERO)
        trees = [ZERO if k in zeros else substitute(tree, zeros) for k, tree in self.slopes.items()]
        inside = tuple(map(line.within_window, trees))
        used = sorted(set().union(*(tree.names for tree in inside)) & line.constant_names)
        self._trees, self._names = inside, [*self.keys, "t", *used]
        self._function = self._compiled(inside)
        for window, end in enumerate(line.edges[1:]):
            self._constants = [_in_window(line, key, window) for key in used]
            yield float(end)

    def _stay_empty(self) -> set[str]:
        """What is zero and has nothing to raise it. The solver's rounding would otherwise seed an
        epidemic in a population with no one infected."""
        empty = {key for key, value in zip(self.keys, self.y, strict=True) if value == 0}
        while raised := {key for key in empty if not _vanishes(self.slopes[key], empty)}:
            empty -= raised
        return empty

    def _compiled(self, trees: tuple[Expr, ...]) -> Function:
        if trees not in self._functions:
            self._functions[trees] = Function(trees, self._names)
        return self._functions[trees]

    def _slope(self, time: float, y: np.ndarray) -> Sequence[float]:
        values = [*y.tolist(), time, *self._constants]
        slope = self._function(values)
        if math.isfinite(sum(slope)):
            return slope
        # Rounding can leave an empty compartment a hair below zero, where sqrt and log fail.
        values[: len(y)] = [0.0 if -1e-9 < value < 0 else value for value in y.tolist()]
        slope = self._compiled(tuple(map(_zero_over_zero_is_zero, self._trees)))(values)
        for key, value in zip(self.keys, slope, strict=True):
            if not math.isfinite(value):
                raise self._failure(time, y, f"The equation of {key} comes to {value}")
        return slope

    def _failure(self, time: float, y: np.ndarray, cause: str) -> OdeError:
        people = {k: v for k, v in zip(self.keys, y, strict=True) if k in self.system.initial}
        largest = max(people, key=lambda key: abs(people[key]))
        if people[largest] > 1e9 * max(1.0, *self.system.initial.values()):
            return Runaway(
                f"{largest} grows without bound: the ODE has it at {people[largest]:.3g} by "
                f"t = {time:.6g}. Check the rates that add to {largest}, or lower --until."
            )
        state = ", ".join(f"{key} = {value:.6g}" for key, value in list(people.items())[:12])
        return OdeError(f"{cause} at t = {time:.6g}, with {state}. Check its terms there.")

    def _advance(self, end: float) -> None:
        """Move on to `end`, or to the first instant at which a condition changes."""
        if end - self.now < 1e-13 * max(abs(end), self.system.until - self.system.start):
            first, last = np.searchsorted(self.times, [self.now, end])
            self._record(first, np.tile(self.y, (last - first, 1)))
            self.y = self.y + np.multiply(self._slope(self.now, self.y), end - self.now)
            self.now = end
        elif self.triggers.conditions or not self._in_one_call(end):
            self._step_by_step(end)

    def _in_one_call(self, end: float) -> bool:
        first, last = np.searchsorted(self.times, [self.now, end])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ODEintWarning)
            try:
                path, report = odeint(
                    self._slope,
                    self.y,
                    [self.now, *self.times[first:last], end],
                    tfirst=True,
                    rtol=self.tolerance,
                    atol=self._absolute(_FAINTEST),
                    tcrit=[end],
                    mxstep=_MOST_STEPS,
                    full_output=True,
                )
            except OdeError:
                return False
        if report["message"] != "Integration successful." or not np.all(np.abs(path) < _HUGE):
            return False
        self._record(first, path[1:-1])
        self.now, self.y = end, path[-1]
        return True

    def _absolute(self, floor: float) -> np.ndarray:
        """Whatever can multiply itself is followed down to `floor`, since the faint remainder of an
        epidemic can seed a second wave."""
        loose = [1e6 if key == ".events" else 1e-3 for key in self.keys]
        is_faint = [key in self._seeds and key not in self._empty for key in self.keys]
        return np.where(is_faint, floor, self.tolerance * np.array(loose))

    def _step_by_step(self, end: float) -> None:
        for method, floor in ((LSODA, _FAINTEST), (LSODA, 1e-14), (Radau, 1e-14)):
            solver = method(
                self._slope, self.now, self.y, end, rtol=self.tolerance, atol=self._absolute(floor)
            )
            for _ in range(_MOST_STEPS if method is LSODA else _MOST_STEPS // 100):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    solver.step()
                if solver.status == "failed" or solver.t == self.now:
                    break
                if not np.all(np.abs(solver.y) < _HUGE):
                    raise self._failure(solver.t, solver.y, "The ODE overflows")
                if self._take_step(solver) or solver.status == "finished":
                    return
        raise self._failure(self.now, self.y, "The ODE solver can make no progress")

    def _take_step(self, solver: LSODA) -> bool:
        """Accept the solver's step as far as the first change of a condition, if it has one."""
        curve, low, high = solver.dense_output(), self.now, solver.t
        changed = False
        if self.triggers.conditions:
            probes = np.linspace(low, high, 9)[1:]
            changes = self._changed(probes, curve(probes))
            if changed := bool(changes.any()):
                high = float(probes[np.argmax(changes)])
                while low < (middle := low + (high - low) / 2) < high:
                    at_middle = self._changed(np.array([middle]), curve([middle]))[0]
                    low, high = (low, middle) if at_middle else (middle, high)
        first, last = np.searchsorted(self.times, [self.now, high])
        if last > first:
            path = curve(self.times[first:last]).T
            path[self.times[first:last] == self.now] = self.y  # exactly, not as interpolated
            self._record(first, path)
        self.now, self.y = high, curve(high) if changed else solver.y.copy()
        return changed

    def _changed(self, times: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = self._values(times) | dict(zip(self.keys, y, strict=True))
        return (self.triggers.test(values, len(times)) != self.held).any(axis=0)

    def _values(self, time: np.ndarray) -> dict[str, float | np.ndarray]:
        assigned = {key: self.parameters[key] for key in self.system.assigned}
        return self.system.parameters_at(time) | assigned

    def _act(self, *, timed: bool) -> None:
        def values() -> dict[str, float | np.ndarray]:
            now = np.array([self.now])
            return self._values(now) | dict(zip(self.keys, self.y[:, None], strict=True))

        def apply(action: Action, _: np.ndarray) -> None:
            self.firings += [self.now] * (action.at is None)
            # Actions that switch a flow off and on at one level hold the ODE at that level.
            recent, span = self.firings[-100:], self.system.until - self.system.start
            is_stalled = len(recent) == 100 and 0 < recent[-1] - recent[0] < 1e-7 * span
            if is_stalled or len(self.firings) > _MOST_FIRINGS:
                raise OdeError(
                    f"In the ODE, {action.label} fires without end near t = {self.now:.6g}. "
                    "Leave a gap between the levels at which actions switch on and off."
                )
            self.y = self.y.copy()
            for key, value in new_values(self.system, action, values(), 1, whole=False).items():
                self._is_stale |= key in self.parameters or key in self._empty
                if key in self.parameters:
                    self.parameters[key] = float(value[0])
                else:
                    self.y[self.keys.index(key)] = value[0]

        if self.system.actions:
            self.triggers.run(values, apply, self.held, self.now if timed else None)

    def _record(self, first: int, path: np.ndarray) -> None:
        rows = self.rows[first : first + len(path)]
        rows[:, : len(self.keys)] = np.where([key in self._empty for key in self.keys], 0.0, path)
        rows[:, len(self.keys) :] = [self.parameters[key] for key in self.system.assigned]


def _seeds(system: System) -> set[str]:
    """The compartments that die away together, and that could then multiply again."""
    if system.infected:
        return set(system.infected)
    fed = {
        key for key, tree in system.equations.items() if not _vanishes(tree, set(system.initial))
    }
    return set(system.initial) - fed


def _vanishes(node: Expr, zeros: set[str]) -> bool:
    """True only if `node` is zero whenever the names in `zeros` are."""
    op, args = node.op, node.args
    if not args or zeros.isdisjoint(node.names):
        return node is ZERO or node.id in zeros
    if op == "*":
        return any(_vanishes(arg, zeros) for arg in args)
    if op in ("/", "neg", "abs", "sqrt", "tanh") or (op == "^" and args[1].value > 0):
        return _vanishes(args[0], zeros)
    return op in ("+", "min", "max", "if") and all(_vanishes(a, zeros) for a in args[op == "if" :])


def _in_window(line: Timeline, key: str, window: int) -> float:
    value = line.values[key]
    return float(value[window] if np.ndim(value) else value)


def _zero_over_zero_is_zero(tree: Expr) -> Expr:
    """No one infects in an empty population: beta*S*I/N is then 0, not NaN."""

    def rule(node: Expr) -> Expr | None:
        if node.op != "/":
            return None
        top, bottom = (rewrite(arg, rule) for arg in node.args)
        return call("if", call("==", top, ZERO), ZERO, call("/", top, bottom))

    return rewrite(tree, rule)
