"""An autonomous ODE built from events: its right-hand side (drift), Jacobian and equilibria."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from hivstoch.analysis.stability.gradients import Gradients
from hivstoch.engine.codegen.tape import TapeFunction, is_large
from hivstoch.engine.ode.driver import solve_at
from hivstoch.expressions.empty_groups import NEARLY_EMPTY, with_zero_shares
from hivstoch.expressions.evaluate import derivative
from hivstoch.expressions.printer import Function
from hivstoch.expressions.tree import LOGICAL, Expr, call, walk
from hivstoch.model.elements import Event

_NEWTON_STEPS = 40
_MOST_STEPS = 5000  # of the ODE solver, in one leg of a trajectory
_LEGS = 36  # each lasts three times as long as the one before


def is_affine(tree: Expr, compartments: frozenset[str]) -> bool:
    """Whether `tree` is a constant plus multiples of compartments."""
    steps = (node for node in walk(tree) if node.op in LOGICAL or node.op in ("floor", "ceil"))
    derivatives = (derivative(tree, key) for key in tree.names & compartments)
    return all(compartments.isdisjoint(node.names) for node in chain(derivatives, steps))


def tallies(events: Sequence[Event], compartments: Sequence[str]) -> list[str]:
    """The compartments that only receive people and that no rate reads, such as the dead."""
    read = {key for event in events for key, _ in event.reactants}
    read.update(*{event.rate.names for event in events})
    return [key for key in compartments if key not in read]


def stoichiometry(events: Sequence[Event], keys: Sequence[str]) -> csc_array:
    """Return the stoichiometry matrix, with a row for each key and a column for each event."""
    place = {key: position for position, key in enumerate(keys)}
    entries = [
        (step, place[key], column)
        for column, event in enumerate(events)
        for key, step in event.change.items()
        if key in place
    ]
    steps, rows, columns = np.array(entries, dtype=int).reshape(-1, 3).T
    return csc_array((steps * 1.0, (rows, columns)), (len(keys), len(events)))


class VectorField:
    """The stoichiometry matrix and compiled rates of the events that change `keys`.

    `rates` and `jacobian` are functions of the state and of the values of `parameters`. If the
    rates are large expressions, the stoichiometry matrix is sparse.
    """

    def __init__(self, events: Sequence[Event], keys: Sequence[str]) -> None:
        compartments = frozenset(keys)
        self.keys = tuple(keys)
        self.events = [event for event in events if not compartments.isdisjoint(event.change)]
        rates = [event.rate for event in self.events]
        self.parameters = sorted(set().union(*(rate.names for rate in rates)) - compartments)
        self.is_large = is_large(rates)
        self.stoichiometry: Any = stoichiometry(self.events, keys)
        names = [*keys, *self.parameters]
        if self.is_large:
            self._tape = TapeFunction(with_zero_shares(call("+", *rates)).args, names, len(keys))
            self._gradients = Gradients(rates, names, len(keys))
        else:
            self.stoichiometry = self.stoichiometry.toarray(order="C")
            nonzeros = [
                (e, k) for e, r in enumerate(rates) for k, key in enumerate(keys) if key in r.names
            ]
            self._nonzeros = tuple(np.array(nonzeros, dtype=int).reshape(-1, 2).T)
            self._rates = Function([with_zero_shares(rate) for rate in rates], names)
            self._slopes = Function([derivative(rates[e], keys[k]) for e, k in nonzeros], names)
        self.is_affine = all(is_affine(rate, compartments) for rate in rates)
        self.sample_states = 10 ** np.random.default_rng(0).uniform(
            -3, 1, (len(keys) + 4, len(keys))
        )

    def rates(self, state: np.ndarray, values: list[float]) -> np.ndarray:
        if self.is_large:
            return self._tape.at(state, values)
        return np.array(self._rates([*state.tolist(), *values]), dtype=float)

    def jacobian(self, state: np.ndarray, values: list[float]) -> np.ndarray:
        if self.is_large:
            return (self.stoichiometry @ self._gradients.jacobian([*state, *values])).toarray()
        derivatives = np.zeros(self.stoichiometry.shape[::-1])
        derivatives[self._nonzeros] = self._slopes([*state.tolist(), *values])
        return self.stoichiometry @ derivatives


class OdeSystem:
    """A vector field at fixed parameters, on the states with the conserved totals of `start`."""

    def __init__(
        self, field: VectorField, parameters: Mapping[str, float], start: np.ndarray
    ) -> None:
        self.field, self.start = field, start
        self._values = [parameters[key] for key in field.parameters]

    def rates(self, state: np.ndarray) -> np.ndarray:
        """Return each event's rate. One with no value, as X*log(K/X) at 0, takes its limit."""
        rates = self.field.rates(state, self._values)
        if (is_finite := np.isfinite(rates)).all():
            return rates
        return np.where(is_finite, rates, self.field.rates(_near_limit(state), self._values))

    def drift(self, state: np.ndarray) -> np.ndarray:
        """Return the right-hand side: the stoichiometry matrix times the rates."""
        return self.field.stoichiometry @ self.rates(state)

    def jacobian(self, state: np.ndarray) -> np.ndarray:
        """Return the Jacobian, as a limit from above in any compartment that is empty."""
        return self.field.jacobian(_near_limit(state), self._values)

    @cached_property
    def directions(self) -> np.ndarray:
        """An orthonormal basis for the directions in which the state can move, as columns.

        Anything normal to them is conserved. They come from the drift at sample states, and not
        from the stoichiometry alone, since births that balance deaths also conserve a total.
        """
        stoichiometry, size = self.field.stoichiometry, self.start.max(initial=0) or 1.0
        states = [self.start, *(self.field.sample_states * size)]
        rates = np.nan_to_num([self.rates(state) for state in states], posinf=0, neginf=0).T
        gross = abs(stoichiometry) @ np.abs(rates)
        rows = gross.max(axis=1, keepdims=True) + 1e-300
        columns = (gross / rows).max(axis=0, initial=0) + 1e-300
        scaled = stoichiometry @ rates / rows / columns
        if self.field.is_large and np.linalg.svd(scaled, compute_uv=False).min() > 1e-12:
            return np.eye(len(scaled))
        vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        moving = sizes > 1e-12
        return np.eye(len(scaled)) if moving.all() else np.linalg.qr(rows * vectors[:, moving])[0]

    def reduced_jacobian(self, state: np.ndarray) -> np.ndarray:
        """The Jacobian without the zero eigenvalue that each conserved total would add."""
        if self.directions.shape[1] == len(state):
            return self.jacobian(state)
        return self.directions.T @ self.jacobian(state) @ self.directions

    def is_equilibrium(self, state: np.ndarray, tolerance: float = 1e-9) -> bool:
        """Return True if each compartment's gains and losses balance, to a relative tolerance."""
        rates, stoichiometry = self.rates(state), self.field.stoichiometry
        allowed = tolerance * (abs(stoichiometry) @ np.abs(rates)) + 1e-60
        return bool(np.isfinite(rates).all() and np.all(np.abs(stoichiometry @ rates) <= allowed))

    def growth_rate(self, state: np.ndarray) -> float:
        """The largest real part of an eigenvalue; NaN where the drift has no derivative."""
        matrix = self.reduced_jacobian(state)
        if not np.isfinite(matrix).all():
            return np.nan
        return float(np.linalg.eigvals(matrix).real.max(initial=-np.inf))

    def root(self, guess: np.ndarray, avoid: np.ndarray | None = None) -> np.ndarray | None:
        """Return an equilibrium with no negative count, by Newton's method, or None.

        With the mask `avoid`, the drift is divided by the total of those compartments, which keeps
        the search away from states where all are empty (deflation: Brown and Gearhart 1971, Numer.
        Math. 16:334).
        """
        basis, state = self.directions, self._keeping_totals(guess)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                matrix, drift = self.reduced_jacobian(state), basis.T @ self.drift(state)
                if not np.isfinite(matrix.sum() + drift.sum()):
                    return None
                step = basis @ _solve(matrix, -drift)
                if avoid is not None:
                    step /= 1 + step[avoid].sum() / state[avoid].sum()
                state = self._keeping_totals(state + step)
                size = max(np.abs(state).max(initial=0), 1e-30 * np.abs(guess).max(initial=0))
                if np.all(np.abs(step) <= 1e-11 * np.abs(state) + 1e-15 * size):
                    break
            if not np.abs(step).max(initial=0) <= 1e-7 * size:
                return None
            cleared = np.where(np.abs(state) < 1e-13 * size, 0.0, state)
            return next(
                (s for s in (cleared, state) if (s >= 0).all() and self.is_equilibrium(s)), None
            )

    def _keeping_totals(self, state: np.ndarray) -> np.ndarray:
        """`state` with the start's conserved totals, which a long step loses to rounding."""
        if self.directions.shape[1] == len(state):
            return state
        kept = self.start + self.directions @ (self.directions.T @ (state - self.start))
        return state if np.abs(kept - state).max() <= 1e-13 * self.start.max() else kept

    def trajectory(self, state: np.ndarray, rtol: float = 1e-9) -> Iterator[np.ndarray]:
        """Yield states along the solution at ever longer intervals, until the solver fails."""
        speed = np.abs(np.nan_to_num(self.jacobian(state), posinf=0, neginf=0)).max(initial=0)
        for leg in range(_LEGS):
            path = solve_at(
                lambda _, y: self.drift(np.maximum(y, 0)),
                state,
                np.array([0, 3.0**leg / (speed or 1.0)]),
                rtol=rtol,
                atol=1e-5 * rtol * (self.start.max(initial=0) or 1.0),
                max_steps=_MOST_STEPS,
                jacobian=lambda _, y: self.jacobian(np.maximum(y, 0)),
            )
            if path is None:
                return
            state = np.maximum(path[-1], 0)
            yield state


def _near_limit(state: np.ndarray) -> np.ndarray:
    """Return the state with each zero count made tiny, to approximate a limit."""
    return np.where(state == 0, NEARLY_EMPTY, state)


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, right)[0]
