"""Turns what an action does to one replicate's counts into movements of its individuals."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hivstoch.engine.actions import Values
from hivstoch.engine.kernels.population import NOWHERE, TRANSFER_WIDTH
from hivstoch.expressions.evaluate import evaluate
from hivstoch.model.actions import Action
from hivstoch.model.system import System
from hivstoch.model.transfers import Transfers, read_transfers, unclear_error

_Flow = tuple[str, str, int]  # from, to ('' is outside the population), and how many
_HISTORIES = "the table of people"


class PeopleTransfers:
    """Works out who moves where in each of a system's actions.

    Raises an InputError for a `set` that leaves it unclear whose wait continues.
    """

    def __init__(self, system: System) -> None:
        self.number = {key: k for k, key in enumerate(system.compartments)} | {"": NOWHERE}
        later = {a.number: a for a in reversed(system.actions) if a.at != system.start}
        self._actions = [a for a in later.values() if a.at is None or a.at <= system.until]
        self._read = {a.number: read_transfers(a, system.initial) for a in later.values()}
        waiting = {event.reactants[0][0] for event in system.events if event.wait}
        for action in self._actions:
            if unclear := [key for key in self._read[action.number].unclear if key in waiting]:
                raise unclear_error(action, unclear, "how long they have waited")

    def check_histories(self) -> None:
        """Refuse a `set` that leaves any person's history unclear."""
        for action in self._actions:
            if unclear := self._read[action.number].unclear:
                raise unclear_error(action, unclear, _HISTORIES)

    def rows(
        self,
        action: Action,
        values: Values,
        before: Values,
        changes: Mapping[str, np.ndarray],
        moved: Sequence[np.ndarray],
        is_logged: bool,
    ) -> np.ndarray:
        """Return the rows of `Population.transfers` for one action.

        `values` is what its expressions read, and `before` the counts just before it.
        """
        flows = [(m.source, m.target, int(n[0])) for m, n in zip(action.moves, moved, strict=True)]
        old = {key: int(before[key][0]) for key in changes if key in self.number}
        afterwards: list[_Flow] = []
        if old:
            named = _named_flows(self._read[action.number], values, old)
            rest = {key: int(changes[key][0]) - old[key] for key in old}
            staying = dict(old)
            for source, target, people in named:
                rest[source], rest[target] = rest[source] + people, rest[target] - people
                staying[source] -= people
            # Where more go than are left, the rest are among those who have just come.
            afterwards = [(k, "", -rest[k] - staying[k]) for k in old if -rest[k] > staying[k]]
            rest = {key: max(rest[key], -staying[key]) for key in old}
            flows += named + _remaining_flows(action, rest, is_logged)
        groups = [[flow for flow in group if flow[2]] for group in (flows, afterwards)]
        rows = [
            (self.number[source], self.number[target], people, len(group))
            for group in groups
            for source, target, people in group
        ]
        return np.array(rows, np.int64).reshape(-1, TRANSFER_WIDTH)


def _named_flows(transfers: Transfers, values: Values, present: Mapping[str, int]) -> list[_Flow]:
    """Return the flows that a `set` spells out, in whole people and no more than are present."""
    left, found = dict(present), []
    for pair, tree in transfers.flows.items():
        size = float(np.nan_to_num(np.ravel(evaluate(tree, values))[0]))
        source, target = pair if size >= 0 else pair[::-1]
        people = min(math.floor(abs(size) + 1e-9), left[source])
        left[source] -= people
        found.append((source, target, people))
    return found


def _remaining_flows(action: Action, change: dict[str, int], is_logged: bool) -> list[_Flow]:
    """Pair losses with gains as moves where possible; return the rest as exits and entries."""
    found = []

    def move(source: str, target: str) -> None:
        people = min(-change[source], change[target])
        change[source], change[target] = change[source] + people, change[target] - people
        found.append((source, target, people))

    def sides() -> tuple[list[str], list[str]]:
        return [k for k in change if change[k] < 0], [k for k in change if change[k] > 0]

    for target in sides()[1]:
        read = [key for key in sides()[0] if key in action.set[target].names]
        if len(read) == 1:
            move(read[0], target)
    sources, targets = sides()
    if is_logged and min(len(sources), len(targets)) > 1:
        raise unclear_error(action, [*sources, *targets], _HISTORIES)
    for source in sources if sum(change.values()) == 0 else ():
        for target in targets:
            move(source, target)
    return found + [(key, "", -n) if n < 0 else ("", key, n) for key, n in change.items()]
