"""The states that a system can reach within a box of counts, and the jumps between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from hivstoch.errors import InputError
from hivstoch.expressions.empty_groups import with_zero_shares
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import Expr
from hivstoch.model.elements import Event

MOST_STATES = 400_000
_MOST_JUMPS = 5_000_000
_BATCH = 2000  # states looked at in one round, when few are waiting
# The sinks (absorbing states): extinct, at the level `before`, and out of the box. From LOST
# onwards there is one for the lower limit of each count, and then one for each upper limit.
ENDED, REACHED, LOST = 0, 1, 2


class TooLarge(Exception):
    """The states are too many, or following them would take too long."""


@dataclass(frozen=True)
class Box:
    """A truncation of the state space: the counts of `keys` run from `low` to `high`."""

    keys: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    members: np.ndarray  # a mask over `keys`
    infected: np.ndarray  # likewise
    before: int | None
    has_flag: bool = False  # the last count is no compartment: it is 1 until the first case

    def awaiting_first_case(self) -> "Box":
        """Return the box with a flag added, so that zero before a first case is not extinction."""
        keys, low, high = (*self.keys, ".unseeded"), np.append(self.low, 0), np.append(self.high, 1)
        masks = np.append(self.members, True), np.append(self.infected, False)
        return Box(keys, low, high, *masks, self.before, has_flag=True)

    def counting(self, members: np.ndarray) -> "Box":
        """The box with a new mask of the compartments that are members."""
        return replace(self, members=np.append(members, self.members[len(members) :]))

    def seeded(self, states: np.ndarray) -> np.ndarray:
        """`states` with the flag lowered in those that have a case."""
        if not self.has_flag:
            return states
        is_waiting = states[:, :-1] @ self.members[:-1] == 0
        return np.column_stack([states[:, :-1], states[:, -1] * is_waiting])

    @property
    def sinks(self) -> int:
        return LOST + 2 * len(self.keys)

    def sink(self, states: np.ndarray) -> np.ndarray:
        """The sink that each state falls into, or -1."""
        outside = np.hstack([states < self.low, states > self.high])
        found = np.where(outside.any(axis=1), LOST + outside.argmax(axis=1), -1)
        if self.before is not None:
            found[states @ self.infected >= self.before] = REACHED
        found[states @ self.members == 0] = ENDED
        return found

    def codes(self, states: np.ndarray) -> np.ndarray:
        """A distinct integer for each state in the box."""
        widths = self.high - self.low + 1
        if np.log2(widths).sum() > 62:
            raise TooLarge
        return (states - self.low) @ np.cumprod(np.append(1, widths[:-1]))


class StateSpace:
    """The states reachable from `seeds`. A vector over them starts with the box's sinks.

    An event whose rate uses a parameter outside `constant_parameters` is taken to be possible
    wherever its reactants are present.
    """

    def __init__(
        self,
        box: Box,
        events: Sequence[Event],
        constant_parameters: Mapping[str, float],
        seeds: np.ndarray,
    ) -> None:
        self.box, self.events, self._constant_parameters = box, events, constant_parameters
        self.stoichiometry = np.array(
            [[e.change.get(k, 0) for k in box.keys] for e in events], dtype=int
        )
        self.states = self._explore(seeds[box.sink(seeds) < 0])
        self._codes = box.codes(self.states)
        self.size = box.sinks + len(self.states)
        self._enabled = [np.flatnonzero(self._can_fire(event, self.states)) for event in events]
        self._counts = [self._named(self.states[rows]) for rows in self._enabled]
        landings = [
            self.states[rows] + m for rows, m in zip(self._enabled, self.stoichiometry, strict=True)
        ]
        nothing = np.empty(0, dtype=int)
        self.sources = np.concatenate([nothing, *self._enabled]) + box.sinks
        self.targets = np.concatenate([nothing, *map(self.index, landings)])

    def index(self, states: np.ndarray) -> np.ndarray:
        """Return each state's position in a probability vector."""
        states = self.box.seeded(states)
        sink = self.box.sink(states)
        position = np.searchsorted(self._codes, self.box.codes(states))
        return np.where(sink < 0, self.box.sinks + position, sink)

    def rates(self, trees: Sequence[Expr], values: Mapping[str, float]) -> np.ndarray:
        """The rate of each jump, with `trees` for the events' rates. They are not checked."""
        parts = [
            np.broadcast_to(
                evaluate(with_zero_shares(tree), {**values, **counts}, snap=True), rows.shape
            )
            for tree, counts, rows in zip(trees, self._counts, self._enabled, strict=True)
        ]
        return np.concatenate([np.empty(0), *parts])

    def generator(self, rates: np.ndarray) -> csr_array:
        """Return the generator matrix Q of the master equation p' = Qp."""
        rows, columns = np.append(self.targets, self.sources), np.tile(self.sources, 2)
        matrix = csr_array((np.append(rates, -rates), (rows, columns)), (self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def bad_rate(self, jump: int, rate: float, time: float) -> InputError:
        """Return the error for an invalid rate, naming its event and state."""
        ends = np.cumsum([len(rows) for rows in self._enabled])
        event = self.events[int(np.searchsorted(ends, jump, side="right"))]
        state = self.states[self.sources[jump] - self.box.sinks]
        counts = ", ".join(f"{k} = {n}" for k, n in zip(self.box.keys, state, strict=True))
        return InputError(
            f"The rate of '{event.name}', {event.rate_text}, comes to {rate:g} with {counts}, "
            f"which can be reached from t = {time:g}. A rate must be a finite number, zero or more."
        )

    def _named(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.box.keys, states.T.astype(float), strict=True))

    def _can_fire(self, event: Event, states: np.ndarray) -> np.ndarray:
        counts, able = self._named(states), np.ones(len(states), dtype=bool)
        for key, count in event.reactants:
            able &= counts[key] >= count
        values = {**self._constant_parameters, **counts}
        if event.rate.names <= values.keys():
            able &= evaluate(with_zero_shares(event.rate), values, snap=True) != 0
        return able

    def _explore(self, seeds: np.ndarray) -> np.ndarray:
        """Return the reachable states in the order of their codes, by breadth-first search."""
        seen: set[int] = set()
        found, waiting = [seeds[:0]], seeds
        while len(waiting):
            waiting = self.box.seeded(waiting)
            codes, first = np.unique(self.box.codes(waiting), return_index=True)
            fresh = waiting[first[[code not in seen for code in codes.tolist()]]]
            seen.update(codes.tolist())
            if len(seen) > MOST_STATES or len(seen) * len(self.events) > _MOST_JUMPS:
                raise TooLarge
            found.append(fresh)
            runs = (
                self._repeated(e, m, fresh)
                for e, m in zip(self.events, self.stoichiometry, strict=True)
            )
            waiting = np.concatenate([seeds[:0], *runs])
        states = np.concatenate(found)
        return states[np.argsort(self.box.codes(states))]

    def _repeated(self, event: Event, move: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The states that repeats of one event lead to, so that a long chain takes few rounds."""
        repeats = max(1, _BATCH // (len(states) * len(self.events) + 1))
        sources = (states[:, None] + np.arange(repeats)[:, None] * move).reshape(-1, len(move))
        goes = self._can_fire(event, sources) & (self.box.sink(sources + move) < 0)
        unbroken = np.logical_and.accumulate(goes.reshape(-1, repeats), axis=1)
        return sources[unbroken.ravel()] + move
