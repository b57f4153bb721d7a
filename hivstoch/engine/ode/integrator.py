"""Follows equations through time windows and actions, by LSODA, which copes with stiffness."""

import math
import threading
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.integrate import BDF, LSODA, ODEintWarning, Radau, odeint

from hivstoch.engine.actions import Triggers, Values, after_moves, move_amounts, new_values
from hivstoch.engine.ode.equations import Equations
from hivstoch.engine.ode.faint import FAINT, Logarithms
from hivstoch.engine.ode.switches import Crossing
from hivstoch.errors import InputError
from hivstoch.expressions.tree import Expr
from hivstoch.model.actions import Action
from hivstoch.model.system import System

_MOST_STEPS = 100_000  # within one window
_MOST_FIRINGS = 10_000
_MOST_CROSSINGS = 100_000
_HUGE = 1e200
_ERROR_MARGIN = 30  # the solver's error is taken to be at most this many times its tolerance
# Each way to solve is tried in turn: the solver, its steps, and whether it follows faint values.
_ATTEMPTS = ((LSODA, _MOST_STEPS // 5, True), (LSODA, _MOST_STEPS, False), (Radau, 1000, False))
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


class _TurnsFaint(Exception):
    """A value has become too small for the solver's absolute tolerance."""


class _Course:
    """Integrates from one window's edge or switch to the next, so that none is stepped over."""

    def __init__(
        self,
        system: System,
        slopes: Mapping[str, Expr],
        start: Mapping[str, float],
        times: np.ndarray,
        tolerance: float,
    ) -> None:
        self.system, self.times, self.tolerance = system, times, tolerance
        self.keys, self.span, self.grid = list(slopes), system.until - system.start, system.grid
        self.y = np.array([start[key] for key in slopes], dtype=float)
        self.now = system.start
        self.parameters = dict(system.parameters)
        self.equations = Equations(system, slopes, self.parameters)
        self.switches = self.equations.switches
        self.rows = np.empty((len(times), len(slopes) + len(system.assigned)))
        self.triggers = Triggers(system)
        self.held = self.triggers.initial(1)
        self.firings: list[float] = []
        self._crossings = [deque[float](maxlen=6) for _ in self.switches.gaps]
        self._crossings_left, self._is_stuck = _MOST_CROSSINGS, False
        self._is_seed = self._mask(frozenset(system.infected or system.initial))
        self._is_people = self._mask(frozenset(system.initial))
        self._is_empty = self._mask(frozenset())
        self._logs: dict[int, float] = {}  # of the entries that were last followed as logarithms
        unit = min(max(system.initial.values()), 1.0) or 1.0
        self._absolute = tolerance * np.where(self._mask({".events"}), 1e6, 1e-3 * unit)

    def follow(self) -> dict[str, np.ndarray]:
        end = self._act(timed=True)
        while self.now < self.system.until:
            zeros = [key for k, key in enumerate(self.keys) if not (self.y[k] or k in self._logs)]
            self._is_empty = self._mask(self.equations.hold(zeros))
            crossing = self._advance(end)
            self.y[self._is_empty] = 0.0
            self._switch(crossing, at_edge=self.now == end)
            end = self._act(timed=self.now == end)
        self._is_empty[:] = False
        self._record(len(self.times) - 1, self.y[None])
        return dict(zip([*self.keys, *self.system.assigned], self.rows.T, strict=True))

    def _mask(self, keys: frozenset[str] | set[str]) -> np.ndarray:
        return np.array([key in keys for key in self.keys], dtype=bool)

    def _slope(self, time: float, y: np.ndarray) -> Sequence[float]:
        slope = self.equations.slope([*y.tolist(), time])
        if not math.isfinite(sum(slope)):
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

    def _advance(self, end: float) -> Crossing | None:
        """Move on to `end`, or to the first crossing of a switch."""
        if end - self.now < 1e-13 * max(abs(end), self.span):
            first, last = np.searchsorted(self.times, [self.now, end])
            self._record(first, np.tile(self.y, (last - first, 1)))
            self.y = self.y + np.multiply(self._slope(self.now, self.y), end - self.now)
            self.now = end
        elif self.switches.gaps or self._faint(self.y).any() or not self._in_one_call(end):
            return self._step_by_step(end)
        return None

    def _in_one_call(self, end: float) -> bool:
        first, last = np.searchsorted(self.times, [self.now, end])
        can_fade = self._closed(self._is_seed | self._is_empty) & (self.y >= FAINT)
        watched = np.flatnonzero(can_fade).tolist()
        # Most epidemics that fade stay within reach of a tighter tolerance, which is quicker.
        depth = np.where(can_fade, 1e-8, 1.0) if self.system.infected else np.ones(len(self.y))
        floor = FAINT * depth.min()

        def slope(time: float, y: np.ndarray) -> Sequence[float]:
            if watched and min(map(y.tolist().__getitem__, watched)) < floor:
                raise _TurnsFaint
            return self._slope(time, y)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ODEintWarning)
            try:
                path, report = odeint(
                    slope,
                    self.y,
                    [self.now, *self.times[first:last], end],
                    tfirst=True,
                    rtol=self.tolerance,
                    atol=self._tightened() * depth,
                    tcrit=[end],
                    mxstep=_ATTEMPTS[0][1],
                    full_output=True,
                )
            except (OdeError, _TurnsFaint):
                return False
        if report["message"] != "Integration successful." or not np.all(np.abs(path) < _HUGE):
            return False
        self._record(first, path[1:-1])
        self.now, self.y, self._logs = end, path[-1], {}
        return True

    def _tightened(self) -> np.ndarray:
        """The absolute tolerances, lowered to suit an infection that is fed by a faint trickle."""
        reach = np.maximum(self.y, np.multiply(self._slope(self.now, self.y), self.span))
        is_fed = self._is_seed & (reach > 0) & bool(self.system.infected)
        return self._absolute * np.where(is_fed, np.clip(reach, 1e-80, 1), 1)

    def _closed(self, among: np.ndarray) -> np.ndarray:
        keys = frozenset(
            key for key, chosen in zip(self.keys, among.tolist(), strict=True) if chosen
        )
        return self._mask(self.equations.self_contained(keys))

    def _small(self, y: np.ndarray) -> float:
        return max(1e-3, 1e-4 * y[self._is_people].max(initial=0))

    def _faint(self, y: np.ndarray) -> np.ndarray:
        """The small entries that only raise one another, if any of them is faint."""
        is_faint = self._is_seed & (y < FAINT) & ~self._is_empty
        if not is_faint.any() or not (self._logs or y[is_faint].max() > 0):
            return np.zeros(len(y), dtype=bool)
        is_small = self._is_seed & (y < self._small(y)) & (y > -1e3 * self._absolute)
        closed = self._closed(is_small | self._is_empty) & ~self._is_empty
        return closed & (closed & is_faint).any()

    def _in_logarithms(self, faint: np.ndarray) -> tuple[Logarithms, np.ndarray]:
        """The state with the `faint` entries as logarithms. One that is zero but rising is given
        the value that it has an instant later."""
        logs = {k: math.log(self.y[k]) for k in np.flatnonzero(faint & (self.y > 0)).tolist()}
        logs |= {k: value for k, value in self._logs.items() if faint[k]}
        state = np.where(faint, 0.0, self.y)
        while logs:
            form = Logarithms(sorted(logs))
            state[form.faint] = [logs[k] for k in form.faint]
            lifted, top = form.lifted(state), max(logs, key=logs.__getitem__)
            gain = np.multiply(self._slope(self.now, lifted), 1e-13 * self.span / lifted[top])
            rising = [k for k in np.flatnonzero(faint & (gain > 0)).tolist() if k not in logs]
            if not rising:
                return form, state
            logs |= {k: logs[top] + math.log(max(gain[k], 1e-100)) for k in rising}
        return Logarithms([]), self.y

    def _step_by_step(self, end: float) -> Crossing | None:
        for method, steps, follows_faint in _ATTEMPTS:
            self._is_stuck = False
            while steps > 0:
                taken, crossing = self._steps(
                    BDF if self._is_stuck else method, end, steps, follows_faint
                )
                if crossing or self.now == end:
                    return crossing
                steps -= taken
        raise self._failure(self.now, self.y, "The ODE solver can make no progress")

    def _steps(
        self, method: type[LSODA], end: float, most: int, follows_faint: bool
    ) -> tuple[int, Crossing | None]:
        """Step until `end`, a crossing, or a change in what is faint. A failure uses up `most`."""
        faint = self._faint(self.y) & follows_faint
        (form, state), begin = self._in_logarithms(faint), self.now
        relative = np.full(len(state), self.tolerance)
        absolute = self._tightened() if follows_faint else self._absolute.copy()
        relative[form.faint], absolute[form.faint] = 1e-13, self.tolerance
        is_waiting = faint.copy()  # still zero, so not yet a logarithm
        is_waiting[form.faint] = False
        # The solver's clock starts at zero, which lets it take very short first steps.
        solver = method(
            self._slope_in(form, begin),
            0.0,
            state,
            end - begin,
            rtol=relative if len(form.faint) and method is LSODA else self.tolerance,
            atol=absolute,
        )
        size = 0.0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for taken in range(1, most + 1):
                before = solver.t
                solver.step()
                if solver.status == "failed" or solver.t == before:
                    break
                if not np.abs(solver.y).max() < _HUGE:
                    if len(form.faint):
                        break
                    raise self._failure(begin + solver.t, solver.y, "The ODE overflows")
                crossing = self._take_step(solver, form, begin, end)
                if crossing or self.now == end:
                    return taken, crossing
                is_due = follows_faint and (len(form.faint) or not taken % 4)
                if is_due and self._is_outdated(form, solver.y, faint, is_waiting):
                    return taken + 20, None
                # On a stiff solution that is a straight line, LSODA can fail to see the stiffness.
                if not solver.njev and not taken % 25:
                    self._is_stuck, size = math.isclose(solver.step_size, size), solver.step_size
                    if self._is_stuck and (end - self.now) > 1000 * size:
                        return taken, None
                    self._is_stuck = False
        return most, None

    def _slope_in(self, form: Logarithms, begin: float) -> Callable[..., Sequence[float]]:
        def slope(time: float, state: np.ndarray) -> Any:
            y = form.lifted(state)
            found = np.array(self.equations.slope([*y.tolist(), begin + time]))
            found[form.faint] /= y[form.faint]
            return found

        return slope if len(form.faint) else lambda time, y: self._slope(begin + time, y)

    def _is_outdated(
        self, form: Logarithms, state: np.ndarray, faint: np.ndarray, is_waiting: np.ndarray
    ) -> bool:
        if len(form.faint):
            if len(lost := form.lost(state)):
                self.y[lost] = 0.0
                self._logs = {k: value for k, value in self._logs.items() if k not in lost}
                return True
            if self.y[form.faint].max() > 10 * self._small(self.y) or self.y[is_waiting].any():
                return True
        return bool((self._faint(self.y) & ~faint).any())

    def _take_step(
        self, solver: LSODA, form: Logarithms, begin: float, end: float
    ) -> Crossing | None:
        """Accept the solver's step as far as the first crossing, if it has one."""
        now = end if solver.status == "finished" else min(begin + solver.t, end)
        first, last = np.searchsorted(self.times, [self.now, now])
        state, crossing = solver.y, None
        if self.switches.gaps or last > first:
            dense = solver.dense_output()

        def curve(times: np.ndarray) -> np.ndarray:
            path = form.plain(dense(times))
            path[self._is_empty] = 0.0
            return np.vstack([path, begin + times])

        if self.switches.gaps:
            crossing = self.switches.first_crossing(curve, solver.t_old, solver.t, self._error)
        if crossing:
            now = min(max(self.grid.snapped(begin + crossing.time), self.now), end)
            state, last = dense(crossing.time), np.searchsorted(self.times, now)
        if last > first:
            path = curve(self.times[first:last] - begin)[:-1].T
            path[self.times[first:last] == self.now] = self.y  # exactly, not as interpolated
            self._record(first, path)
        self.now, self.y = now, crossing.state[:-1].copy() if crossing else form.plain(state).copy()
        self._logs = dict(zip(form.faint.tolist(), state[form.faint].tolist(), strict=True))
        return crossing

    def _state(self) -> np.ndarray:
        return np.append(self.y, self.now)

    def _error(self, state: np.ndarray) -> np.ndarray:
        """A bound on the solver's error in a state, which ends with the time."""
        absolute = self._absolute * ~self._is_empty
        absolute[list(self._logs)] = 1e-300
        error = _ERROR_MARGIN * (np.append(absolute, 0.0) + self.tolerance * np.abs(state.T)).T
        error[-1] = 0.0
        return error

    def _switch(self, crossing: Crossing | None, *, at_edge: bool) -> None:
        """Change the sign that has crossed. One that changes back and forth at once slides."""
        if not self.switches.gaps:
            return
        state = self._state()
        self.switches.note(state)
        if at_edge and not crossing:
            earlier = state - 1e-6 * self.span * np.append(self._slope(self.now, self.y), 1.0)
            self.switches.reach_zero(state, earlier, self._error(state))
        if not crossing:
            return
        self.switches.cross(crossing.switch, crossing.sign)
        recent = self._crossings[crossing.switch]
        recent.append(self.now)
        self._crossings_left -= 1
        if len(recent) == recent.maxlen and self.now - recent[0] < 1e-9 * self.span:
            error = self.switches.errors(state, self._error(state))[crossing.switch]
            self._crossings_left -= 0 if self.switches.slide(crossing.switch, error) else 100
            recent.clear()
        if self._crossings_left < 0:
            raise self._failure(self.now, self.y, "A condition in the ODE switches without end")

    def _act(self, *, timed: bool) -> float:
        """Apply the actions that are due, and return the end of the present window."""
        end = self.now

        def values() -> Values:
            assigned = {key: self.parameters[key] for key in self.system.assigned}
            state = dict(zip(self.keys, self.y[:, None].copy(), strict=True))
            return self.system.parameters_at(np.array([self.now])) | assigned | state

        def test() -> np.ndarray:
            nonlocal end
            constants, end = self.equations.window(self.now)
            self.switches.update(self._state(), self._error(self._state()), constants)
            return self.switches.truths()

        self.triggers.run(values, self._apply, self.held, self.now if timed else None, test)
        if not self.triggers.conditions:
            test()
        return end

    def _apply(self, action: Action, _: np.ndarray, values: Values) -> None:
        self.firings += [self.now] * (action.at is None)
        # Actions that switch a flow off and on at one level hold the ODE at that level.
        recent = self.firings[-100:]
        is_stalled = len(recent) == 100 and recent[-1] - recent[0] < 1e-7 * self.span
        is_cycling = any(times and times[-1] == self.now for times in self._crossings)
        if (is_stalled and is_cycling) or len(self.firings) > _MOST_FIRINGS:
            raise OdeError(
                f"In the ODE, {action.label} fires without end near t = {self.now:.6g}. "
                "Leave a gap between the levels at which actions switch on and off."
            )
        amounts = zip(action.moves, move_amounts(action, values, 1, whole=False), strict=True)
        moved = [size * values[m.source] if m.is_share else size for m, size in amounts]
        changes = new_values(self.system, action, values, 1, whole=False)
        for key, value in (changes | after_moves(action, values, moved)).items():
            if key in self.parameters:
                self.parameters[key] = float(value[0])
            elif self.y[k := self.keys.index(key)] != value[0]:
                self.y[k], self._is_empty[k] = value[0], False
                self._logs.pop(k, None)
        if not self.equations.timing.isdisjoint(changes):
            self.equations.plan(self.now)

    def _record(self, first: int, path: np.ndarray) -> None:
        rows = self.rows[first : first + len(path)]
        rows[:, : len(self.keys)] = np.where(self._is_empty, 0.0, path)
        rows[:, len(self.keys) :] = [self.parameters[key] for key in self.system.assigned]
