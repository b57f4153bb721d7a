"""Who counts, and until when, in the questions "has transmission ended?" and "has infection?"."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial

from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.intervals import Enclosure, range_of
from hivstoch.expressions.tree import ZERO, Expr, call, name, num, substitute, total
from hivstoch.model.actions import Action
from hivstoch.model.elements import Event
from hivstoch.model.infection import Probe, imports, infectious, transmitting
from hivstoch.model.system import MonitoredTotal, System

_VAST = 1e30  # stands for an unbounded value in interval arithmetic, where 0*inf would be NaN
UNSEEDED = 0.5  # what is added to a total until its first case: above zero, yet less than a person


def monitored_totals(system: System) -> dict[str, MonitoredTotal]:
    """The totals "transmission" and "infection" of a system that has `infected`."""
    last = _transmitting_until(system)
    members = tuple(key for key in system.infected if key in last)
    expiry = {key: time for key, time in last.items() if time < math.inf}
    found = {
        "transmission": MonitoredTotal(members, expiry=expiry),
        "infection": MonitoredTotal(system.infected),
    }
    for key, monitored in found.items():
        if monitored.members and not any(system.initial[member] for member in monitored.members):
            found[key] = replace(monitored, seeded_until=_last_import(system, monitored.members))
    return found


def _probe(system: System) -> Probe:
    return Probe(system.infected, system.parameters, system.varying)


def _transmitting_until(system: System) -> dict[str, float]:
    """For each compartment whose people can infect or can come to, the time until which they can.

    It is finite for those who can become infectious only through an action.
    """
    probe, arguments = _probe(system), (system.parameters, system.varying)
    last = dict.fromkeys(transmitting(system.events, system.infected, *arguments), math.inf)
    firings = _Firings(system, empty=last)
    times: dict[tuple[str, Expr], list[float]] = {}
    for action in system.actions:
        for target in action.expected.keys() & set(system.infected):
            times.setdefault((target, action.expected[target]), []).append(firings.last(action))
    routes = [
        (source, target, due)
        for (target, tree), due in times.items()
        for source in infectious(Event("", (), (), tree), system.infected, probe)
    ]
    before = None
    while last != before:
        before = dict(last)
        for source, target, due in routes:
            limit = last.get(target, -math.inf)
            time = max((t if t <= limit else limit if t == math.inf else -math.inf) for t in due)
            if time > last.get(source, system.start):
                for key in transmitting(system.events, system.infected, *arguments, goals=[source]):
                    last[key] = max(last.get(key, time), time)
    return last


def importing_actions(system: System, into: Iterable[str]) -> list[Action]:
    """The actions that can put someone in one of `into` while no one is infected."""
    probe, wanted = _probe(system), frozenset(into)
    trees = {tree for a in system.actions for key, tree in a.expected.items() if key in wanted}
    raising = {tree for tree in trees if (probe.rate(Event("", (), (), tree), ()) > 0).any()}
    return [a for a in system.actions if any(a.expected.get(key) in raising for key in wanted)]


def _last_import(system: System, members: tuple[str, ...]) -> float:
    """The time after which no one can enter `members` while no one is infected."""
    times = list(map(_Firings(system, empty=members).last, importing_actions(system, members)))
    no_one = dict.fromkeys(system.infected, ZERO)
    for event in imports(system.events, system.infected, system.parameters, system.varying):
        if any(event.change.get(key, 0) > 0 for key in members):
            rate = name(event.reactants[0][0]) if event.wait else substitute(event.rate, no_one)
            times.append(_settling_time(system, rate, _is_zero, fewest=1.0))
    return max(times, default=-math.inf)


class _Firings:
    """When actions can last have an effect, if no one is left in the compartments `empty`."""

    def __init__(self, system: System, empty: Iterable[str]) -> None:
        self._system, self._no_one = system, dict.fromkeys(empty, ZERO)
        self._settling_time = cache(partial(_settling_time, system, fewest=0.0))

    def last(self, action: Action) -> float:
        amount = total(move.amount for move in action.moves)
        spent = math.inf if action.set else self._settling_time(amount, _is_zero)
        if action.when is None:
            time = math.inf if action.every else action.times[0]
            return -math.inf if action.times[0] >= spent else min(time, spent)
        truth = call("!=", action.when, ZERO)
        never = self._settling_time(substitute(truth, self._no_one), _is_zero)
        return min(spent, never, self._settling_time(truth, _is_constant))


def _is_zero(_: float, high: float) -> bool:
    return high <= 0


def _is_constant(low: float, high: float) -> bool:
    return low == high


def _settling_time(
    system: System, tree: Expr, is_settled: Callable[[float, float], bool], fewest: float
) -> float:
    """The first time from which the bounds on `tree`, over all later times and all counts of at
    least `fewest`, satisfy `is_settled`. It is infinite if there is none."""
    ranging = tree.names & {*system.varying, *system.initial}
    bounds = Enclosure(ranging=ranging)(tree)

    def holds_from(time: float) -> bool:
        values = dict(system.parameters)
        for key in ranging:
            ends = (fewest, _VAST) if key in system.initial else _range_from(system, key, time)
            values |= {end.id: value for end, value in zip(range_of(key), ends, strict=True)}
        return is_settled(*(evaluate(end, values) for end in bounds))

    low, high = system.start, system.start + 1e6 * (system.until - system.start)
    if holds_from(low) or not holds_from(high):
        return low if holds_from(low) else math.inf
    while low < (middle := low + (high - low) / 2) < high:
        low, high = (low, middle) if holds_from(middle) else (middle, high)
    return high


def _range_from(system: System, key: str, time: float) -> tuple[float, float]:
    """The least and greatest value, from `time` on, of `t` or of a parameter that changes."""
    if key == "t":
        return time, _VAST
    if schedule := system.schedules.get(key):
        later = [
            value for at, value in zip(schedule.times, schedule.values, strict=True) if at > time
        ]
        values = [float(schedule.at(time)), *later]
        return min(values), max(values)
    setters = [action for action in system.actions if key in action.set]
    if any(
        a.at is None or not a.set[key].names.isdisjoint({*system.varying, *system.initial})
        for a in setters
    ):
        return -_VAST, _VAST
    values = [system.parameters_in_force(time)[key]]
    values += [
        evaluate(a.set[key], system.parameters) for a in setters if a.every or a.times[0] > time
    ]
    return min(values), max(values)


def with_seeding_flags(system: System) -> tuple[System, Mapping[str, str]]:
    """The system with a parameter for each total that awaits its first case, and their names.

    The parameter is added to that total. Actions take it to zero at the first case, or when
    none can come any more.
    """
    flags = {
        key: f"{key}.unseeded"
        for key, monitored in system.monitored.items()
        if monitored.seeded_until > system.start
    }
    actions = list(system.actions)
    for key, flag in flags.items():
        monitored, lower = (
            system.monitored[key],
            Action(0, {flag: ZERO}, timing="at the first case"),
        )
        counts = (name(flag), total(map(name, monitored.members)))
        actions.append(replace(lower, when=call("and", *(call(">", c, num(0)) for c in counts))))
        if monitored.seeded_until < math.inf:
            actions.append(replace(lower, times=(monitored.seeded_until,)))
    parameters = {**system.parameters, **dict.fromkeys(flags.values(), UNSEEDED)}
    return replace(system, parameters=parameters, actions=tuple(actions)), flags
