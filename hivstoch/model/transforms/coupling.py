"""Two systems as one, so that one kernel runs both and records their differences."""

from collections import Counter, defaultdict
from dataclasses import replace

from hivstoch.expressions.tree import ZERO, Expr, call, name, num, substitute
from hivstoch.model.actions import Action, Move
from hivstoch.model.elements import Event, Side
from hivstoch.model.system import System

BASE, OTHER, DIFFERENCE = "base.", "other.", "difference."


def obstacle(base: System, other: System) -> str | None:
    """Why the two cannot be coupled, if they cannot."""
    if base.has_waits or other.has_waits:
        return "waits belong to individuals, whom the coupling does not follow"
    if set(base.compartments) != set(other.compartments):
        return "the scenarios have different compartments"
    return None


def shared_variables(base: System, other: System) -> list[str]:
    return [key for key in base.variables if key in other.variables]


def side_by_side(base: System, other: System) -> System:
    """The two running independently. Records shared variables in each, then their differences."""
    a, b, keys = _renamed(base, BASE), _renamed(other, OTHER), shared_variables(base, other)

    def value(system: System, key: str) -> Expr:
        return system.outputs.get(key, name(key))

    gaps = {DIFFERENCE + key: value(b, OTHER + key) - value(a, BASE + key) for key in keys}
    later = {key: tuple(j + len(a.events) for j in counted) for key, counted in b.counters.items()}
    return replace(
        a,
        initial={**a.initial, **b.initial},
        parameters={**a.parameters, **b.parameters},
        events=a.events + b.events,
        equations={**a.equations, **b.equations},
        counters={**a.counters, **later},
        outputs={**a.outputs, **b.outputs, **gaps},
        variables=tuple(prefix + key for prefix in (BASE, OTHER, DIFFERENCE) for key in keys),
        schedules={**a.schedules, **b.schedules},
        actions=a.actions + b.actions,
        monitored={**a.monitored, **b.monitored},
        infected=a.infected + b.infected,
    )


def coupled(base: System, other: System) -> System:
    """The split coupling (Anderson 2012, SIAM J. Numer. Anal. 50:2237).

    An event of both fires in both at the smaller of its two rates, and in one alone at the excess.
    Each side thus keeps its own rates, and so its own distribution.
    """
    joint, first = side_by_side(_with_pairings(base), _with_pairings(other)), len(base.events)
    pairs = {j: first + k for j, k in _matches(base, other).items()}
    matched = {*pairs, *pairs.values()}
    events: list[tuple[Event, set[int]]] = [
        (e, {j}) for j, e in enumerate(joint.events) if j not in matched
    ]
    for j, k in pairs.items():
        one, two = joint.events[j], joint.events[k]
        a, b = _guarded(one), _guarded(two)
        both = Event(
            f"{base.events[j].name} (in both)",
            one.reactants + two.reactants,
            one.products + two.products,
            call("min", a, b),
        )
        events.append((both, {j, k}))
        events.append((replace(one, rate=call("max", a - b, ZERO)), {j}))
        events.append((replace(two, rate=call("max", b - a, ZERO)), {k}))
    counters = {
        key: tuple(i for i, (_, origins) in enumerate(events) if not origins.isdisjoint(counted))
        for key, counted in joint.counters.items()
    }
    return replace(joint, events=tuple(event for event, _ in events), counters=counters)


def _with_pairings(system: System) -> System:
    """The system with a key on each action's move, which the like move of the other side shares."""
    seen: Counter[str] = Counter()

    def paired(action: Action, move: Move) -> Move:
        seen[key := f"{move.text} at {action.at}"] += 1
        return replace(move, pairing=f"{key} #{seen[key]}")

    actions = (replace(a, moves=tuple(paired(a, m) for m in a.moves)) for a in system.actions)
    return replace(system, actions=tuple(actions))


def _matches(base: System, other: System) -> dict[int, int]:
    """Events with the same effect, those of the same name first."""
    free = defaultdict(list)
    for k, event in enumerate(other.events):
        free[frozenset(event.change.items())].append(k)
    found = {}
    for by_name in (True, False):
        for j, event in enumerate(base.events):
            like = free[frozenset(event.change.items())]
            fits = [k for k in like if other.events[k].name == event.name or not by_name]
            if fits and j not in found:
                found[j] = fits[0]
                like.remove(fits[0])
    return found


def _guarded(event: Event) -> Expr:
    """A side that lacks the people must have a rate of zero before the two are compared."""
    rate = event.rate
    for key, count in event.reactants:
        rate = call("if", call(">=", name(key), num(count)), rate, ZERO)
    return rate


def _renamed(system: System, prefix: str) -> System:
    names = {
        key: name(prefix + key) for key in (*system.initial, *system.parameters, *system.counters)
    }

    def tree(old: Expr) -> Expr:
        return substitute(old, names)

    def side(old: Side) -> Side:
        return tuple((prefix + key, count) for key, count in old)

    def move(old: Move) -> Move:
        source, target = (key and prefix + key for key in (old.source, old.target))
        counters = tuple(prefix + key for key in old.counters)
        return replace(old, source=source, target=target, counters=counters)

    def action(old: Action) -> Action:
        new = old.with_values(names)
        changes = {prefix + key: value for key, value in new.set.items()}
        return replace(new, set=changes, moves=tuple(map(move, new.moves)))

    return replace(
        system,
        initial={prefix + key: value for key, value in system.initial.items()},
        parameters={prefix + key: value for key, value in system.parameters.items()},
        events=tuple(
            Event(prefix + e.name, side(e.reactants), side(e.products), tree(e.rate), e.wait)
            for e in system.events
        ),
        equations={prefix + key: tree(value) for key, value in system.equations.items()},
        counters={prefix + key: counted for key, counted in system.counters.items()},
        outputs={prefix + key: tree(value) for key, value in system.outputs.items()},
        schedules={prefix + key: schedule for key, schedule in system.schedules.items()},
        actions=tuple(map(action, system.actions)),
        monitored={
            prefix + k: w.renamed(lambda key: [prefix + key])
            for k, w in system.monitored.items()
            if k == "transmission"
        },
        infected=tuple(prefix + key for key in system.infected),
    )
