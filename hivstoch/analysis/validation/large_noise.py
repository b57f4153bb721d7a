"""The linear noise approximation of a large model, with the covariance as one matrix.

`linear_noise` writes an equation for each pair of counts. Here the Jacobian is found by finite
differences of the compiled rates, and the matrix equation is solved by an explicit method.
"""

from collections.abc import Sequence
from itertools import islice, pairwise

import numpy as np
from scipy.sparse import csr_array

from hivstoch.engine.codegen.tape import TapeFunction
from hivstoch.engine.ode.driver import stepping
from hivstoch.engine.time_windows import find_windows
from hivstoch.expressions.evaluate import evaluate_all
from hivstoch.model.actions import Action
from hivstoch.model.system import System

MOST_COUNTS = 600
_MOST_STEPS = 3000  # in the whole run; a model that needs more is stiff
_NUDGE = 1e-6  # the relative step of a finite difference


def variances(
    system: System, groups: Sequence[Sequence[str]], times: np.ndarray
) -> np.ndarray | None:
    """Return the variance of the sum of each group of counts (rows) at `times`, or None if the
    equations are too stiff. The system has no waits, and its actions are all timed."""
    return _Covariance(system).follow(groups, times)


class _Covariance:
    def __init__(self, system: System) -> None:
        self.system, self.keys = system, [*system.compartments, *system.counters]
        self.position = {key: k for k, key in enumerate(self.keys)}
        self.rates = [event.rate for event in system.events]
        cells = [
            (step, self.position[key], j)
            for j, change in enumerate(system.changes)
            for key, step in change.items()
        ]
        steps, rows, columns = np.array(cells).T
        self.stoichiometry = csr_array(
            (steps * 1.0, (rows, columns)), (len(self.keys), len(self.rates))
        )
        self.timed = ["t", *system.schedules]
        self.parameters = {k: v for k, v in system.parameters.items() if k not in system.schedules}
        names = [*self.keys, *self.timed, *self.parameters]
        self.function = TapeFunction(self.rates, names, len(self.keys) + len(self.timed))
        self.constants = list(self.parameters.values())

    def follow(self, groups: Sequence[Sequence[str]], times: np.ndarray) -> np.ndarray | None:
        system, size = self.system, len(self.keys)
        members = np.array([np.isin(self.keys, group) for group in groups], dtype=float)
        state = np.zeros((size + 1, size))  # the covariance, and under it the means
        state[-1] = [system.initial.get(key, 0.0) for key in self.keys]
        edges = find_windows(system, self.rates, self.parameters, smooth=False).edges
        found, left = np.zeros((len(groups), len(times))), _MOST_STEPS
        for begin, end in pairwise([*np.union1d(edges, times).tolist(), None]):
            for action in system.timetable.get(begin, []):
                state = self._after(action, state, begin)
            found[:, times == begin] = ((members @ state[:-1]) * members).sum(axis=1)[:, None]
            if end is None or end - begin < 1e-12 * (system.until - system.start):
                continue
            last = float(np.nextafter(end, begin))

            def rhs(time: float, y: np.ndarray, last: float = last) -> np.ndarray:
                return self._rhs(min(time, last), y.reshape(-1, size)).ravel()

            with stepping("RK45", rhs, state.ravel(), (begin, end), rtol=1e-5, atol=1e-5) as steps:
                taken = list(islice(steps, left))  # each is the solver, after its latest step
            if not taken or taken[-1].status != "finished":
                return None
            state, left = taken[-1].y.reshape(-1, size), left - len(taken)
        return found

    def _rhs(self, time: float, state: np.ndarray) -> np.ndarray:
        now = self.system.parameters_at(time)
        point = np.append(np.maximum(state[-1], 0), [now[key] for key in self.timed])
        rates = self.function.at(point, self.constants)
        nudges = _NUDGE * np.maximum(point[: len(self.keys)], 1)
        nudged = np.empty((len(nudges), len(rates)))
        for k, nudge in enumerate(nudges.tolist()):
            moved = point.copy()
            moved[k] += nudge
            nudged[k] = self.function.at(moved, self.constants)
        jacobian = self.stoichiometry @ ((nudged - rates) / nudges[:, None]).T
        drift = jacobian @ state[:-1]
        diffusion = (self.stoichiometry.multiply(rates) @ self.stoichiometry.T).toarray()
        return np.vstack([drift + drift.T + diffusion, self.stoichiometry @ rates])

    def _after(self, action: Action, state: np.ndarray, time: float) -> np.ndarray:
        """An action x -> g(x) takes C to G·C·G', plus a share's binomial variance."""
        size, means = len(self.keys), state[-1]
        nudges = _NUDGE * np.maximum(means, 1)
        points = means[:, None] + np.column_stack([np.diag(nudges), np.zeros(size)])
        values = (
            self.system.parameters_at(time)
            | self.parameters
            | dict(zip(self.keys, points, strict=True))
        )
        after = points.copy()
        for key, new in zip(
            action.expected, evaluate_all(action.expected.values(), values), strict=True
        ):
            if key in self.position:
                after[self.position[key]] = new
            else:
                self.parameters[key] = float(new)
        self.constants = list(self.parameters.values())
        gradient = (after[:, :-1] - after[:, -1:]) / nudges
        covariance = gradient @ state[:-1] @ gradient.T
        for move in (move for move in action.moves if move.is_share):
            share = np.ravel(evaluate_all([move.amount], values)[0])[-1]
            change = np.array([move.change.get(key, 0) for key in self.keys])
            covariance += (
                np.outer(change, change) * share * (1 - share) * means[self.position[move.source]]
            )
        return np.vstack([covariance, after[:, -1]])
