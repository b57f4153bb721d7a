"""What the list of infected compartments implies: infections, who can infect, importation."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import LOGICAL, ONE, ZERO, Expr, call, num, rewrite
from hivstoch.model.elements import Event

# Rates are probed with few and with many people, so that thresholds on either side are seen.
_OWN, _OTHERS = np.meshgrid([1.0, 2.0, 31.0, 1e3, 1e6, 1e9], [2.0, 53.0, 1e4, 1e8])


def infections(events: Sequence[Event], infected: Collection[str]) -> tuple[int, ...]:
    """The positions of the events that raise the total in `infected`."""
    members = frozenset(infected)
    return tuple(
        position
        for position, event in enumerate(events)
        if sum(step for key, step in event.change.items() if key in members) > 0
    )


class Probe:
    """Evaluates rates with chosen infected compartments occupied, and the rest of them empty.

    Whatever changes during a run is taken to be switched on, since at some time it may be.
    """

    def __init__(
        self, infected: Collection[str], parameters: Mapping[str, float], varying: Collection[str]
    ) -> None:
        self._infected, self._parameters = frozenset(infected), parameters
        self._varying = frozenset(varying)

    def rate(self, event: Event, occupied: Collection[str]) -> Any:
        if event.wait:
            return np.float64(event.reactants[0][0] in occupied)
        tree = rewrite(event.rate, self._switched_on)
        values = {key: self._value(key, occupied) for key in tree.names}
        is_empty = any(key in self._infected and key not in occupied for key, _ in event.reactants)
        return np.float64(0) if is_empty else np.nan_to_num(evaluate(tree, values))

    def _value(self, key: str, occupied: Collection[str]) -> Any:
        if key in self._infected:
            return _OWN if key in occupied else 0.0
        return 0.37 if key in self._varying else self._parameters.get(key, _OTHERS)

    def _switched_on(self, node: Expr) -> Expr | None:
        """Take each condition on time, or on the uninfected alone, to be partly true."""
        test = node.args[0] if node.op == "if" else node
        is_on_others = (
            self._infected.isdisjoint(test.names) and test.names - self._parameters.keys()
        )
        if is_on_others and test.op in LOGICAL:
            either = (rewrite(branch, self._switched_on) for branch in node.args[1:])
            return call("+", *either) if node.op == "if" else num(0.37)
        if self._varying.isdisjoint(node.names):
            return None
        if all(key in self._varying or key in self._parameters for key in node.names):
            return num(0.37)
        if node.op == "if" and not self._varying.isdisjoint(node.args[0].names):
            return call("+", *(rewrite(branch, self._switched_on) for branch in node.args[1:]))
        return num(0.37) if node.op in LOGICAL else None


def infectious(event: Event, infected: Sequence[str], probe: Probe) -> list[str]:
    """The infected compartments whose people raise the rate of an infection event."""
    read = [key for key in infected if key in event.rate.names or key in dict(event.reactants)]
    baseline = probe.rate(event, ()) * (1 + 1e-12)
    found = [key for key in read if np.any(probe.rate(event, {key}) > baseline)]
    rest = [key for key in read if key not in found]
    if len(rest) > 1 and np.any(probe.rate(event, rest) > baseline):  # they infect only together
        needed = [k for k in rest if not np.any(probe.rate(event, set(rest) - {k}) > baseline)]
        found += needed or rest
    return found


def transmitting(
    events: Sequence[Event],
    infected: Sequence[str],
    parameters: Mapping[str, float],
    varying: Collection[str],
    goals: Collection[str] = (),
) -> tuple[str, ...]:
    """The infected compartments whose people can infect, or can come to by events.

    With `goals`, those whose people are in one of the goals, or can come to be.
    """
    probe, everyone = Probe(infected, parameters, varying), frozenset(infected)
    found = set(goals) or {
        key for j in infections(events, infected) for key in infectious(events[j], infected, probe)
    }
    feeders: dict[str, list[Event]] = {}
    for event in events:
        for key, _ in event.products:
            feeders.setdefault(key, []).append(event)
    waiting = list(found)
    while waiting:
        for event in feeders.get(waiting.pop(), []):
            sources = [key for key, _ in event.reactants if key in everyone and key not in found]
            if sources and np.any(probe.rate(event, everyone) != 0):
                found.update(sources)
                waiting += sources
    return tuple(key for key in infected if key in found)


def imports(
    events: Sequence[Event],
    infected: Sequence[str],
    parameters: Mapping[str, float],
    varying: Collection[str],
) -> list[Event]:
    """The infection events that can happen while no one is infected."""
    probe = Probe(infected, parameters, varying)
    candidates = (events[position] for position in infections(events, infected))
    return [event for event in candidates if np.any(probe.rate(event, ()) > 0)]


def forces(
    events: Sequence[Event],
    counted: Collection[int],
    infected: Sequence[str],
    parameters: Mapping[str, float],
    varying: Collection[str],
) -> list[dict[str, Expr]]:
    """For each event, the part of its rate that each infectious compartment accounts for.

    The key '' is the part that needs no one here to be infected. Only the events at the
    positions `counted` have parts. Denominators and damping factors keep their full value in each.
    """
    probe, found = Probe(infected, parameters, varying), [dict[str, Expr]() for _ in events]
    for position in counted:
        event = events[position]
        # Someone who moves on from an infected compartment is not their own infector.
        sources = [k for k in infectious(event, infected, probe) if event.change.get(k, 0) >= 0]
        is_imported = np.any(probe.rate(event, ()) > 0)
        outside = _without(event.rate, set(sources), probe) if is_imported else ZERO
        for key in sources:
            found[position][key] = _without(event.rate, set(sources) - {key}, probe) - outside
        if is_imported and sources:
            found[position][""] = outside
        elif len(sources) == 1 or not all(np.any(probe.rate(event, {key})) for key in sources):
            found[position] = dict.fromkeys(sources, ONE)  # alone, or only ever together
    return found


def _without(node: Expr, absent: set[str], probe: Probe) -> Expr:
    op, args = node.op, list(node.args)
    if absent.isdisjoint(node.names) or not args:
        return ZERO if node.id in absent else node
    chosen = {"/": [0], "if": [1, 2], "^": [0]}.get(op, list(range(len(args))))
    if op == "*":
        driving = [k for k in chosen if not np.any(probe.rate(Event("", (), (), args[k]), ()))]
        chosen = driving or chosen
    return call(op, *(_without(a, absent, probe) if k in chosen else a for k, a in enumerate(args)))
