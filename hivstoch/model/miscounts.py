"""Finds where the default count of infections takes in virions, needles or the break-up of pairs.

Only a note rests on this. The count itself changes when the file gives `infection_events`.
"""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from hivstoch.model.elements import Event
from hivstoch.model.infection import infections

_EQUIPMENT = re.compile(r"^\S*(needle|syringe)|^\S+ (\w+ )?(needle|syringe)s?$", re.IGNORECASE)


def miscount_note(
    events: Sequence[Event], infected: Collection[str], meanings: Mapping[str, str]
) -> str:
    """Return a note with the `infection_events` to write, or '' if the default looks right."""
    members = frozenset(infected)
    default = [events[j] for j in infections(events, members)]
    carriers, kind = _shed(events, members), "free virus or contaminated needles"
    if not carriers:
        carriers, kind = _equipment(events, members, meanings), "needles or other equipment"
    sizes = dict.fromkeys(members - carriers, 1)
    steps: dict[str, set[str]] = defaultdict(set)  # where one person can go next
    for event in events:
        if [count for _, count in (*event.reactants, *event.products)] == [
            1,
            1,
        ] and event.reactants:
            steps[event.reactants[0][0]].update(key for key, _ in event.products)
    for event in default:
        if _is_split(event, members, steps):
            sizes[event.reactants[0][0]] = sum(n for key, n in event.products if key in sizes)
    sizes = {key: max(size, 1) for key, size in sizes.items()}
    wanted = {
        e.name: None for e in events if sum(sizes.get(k, 0) * n for k, n in e.change.items()) > 0
    }
    extra = [event for event in default if event.name not in wanted]
    if not wanted or not extra:
        return ""
    if made := [key for event in extra for key, _ in event.products if key in carriers]:
        doubt = f"If {made[0]} is {kind}"
    else:
        doubt = f"If that is only {extra[0].reactants[0][0]} breaking up into its infected parts"
    listed = ", ".join(f"'{event.name}'" for event in extra[:3]) + ", ..." * (len(extra) > 3)
    return (
        f"The count of infections and R0 take {listed} as a new infection, since it raises the "
        f"total in `infected`. {doubt}, write at the top of the file: "
        f"infection_events = {json.dumps(list(wanted), ensure_ascii=False)}"
    )


def _is_split(event: Event, infected: frozenset[str], steps: Mapping[str, set[str]]) -> bool:
    """Whether one infected unit, such as a pair, gives way to several others.

    If one of them can become that unit again by `steps` alone, as a mother can, it is a birth.
    """
    if [count for _, count in event.reactants] != [1]:
        return False
    source = event.reactants[0][0]
    reached = {key for key, _ in event.products}
    waiting = list(reached)
    while waiting:
        fresh = steps.get(waiting.pop(), set()) - reached
        reached |= fresh
        waiting += fresh
    return source in infected and source not in reached


def _sides(event: Event) -> tuple[set[str], set[str]]:
    """The compartments that fall, and those that rise."""
    change = event.change
    return {k for k in change if change[k] < 0}, {k for k in change if change[k] > 0}


def _joined(seeds: Iterable[str], groups: Iterable[set[str]]) -> set[str]:
    """The seeds, and all that a chain of overlapping groups links to them."""
    links = defaultdict(list)
    for group in groups:
        for key in group:
            links[key].append(group)
    found = set(seeds)
    waiting = list(found)
    while waiting:
        for group in links.pop(waiting.pop(), []):
            waiting += group - found
            found |= group
    return found


def _shed(events: Sequence[Event], infected: frozenset[str]) -> set[str]:
    """The infected compartments that no host enters or comes from, if hosts are infected by them.

    Those born infected are hosts, since they share compartments with those infected later.
    """
    catching, courses = [], []
    for event in events:
        falling, rising = _sides(event)
        if falling - infected and rising & infected:
            catching.append(event)
        elif falling and sum(event.change.get(key, 0) for key in rising) == 1:
            courses.append((falling | rising) & infected)
    hosts = _joined((k for e in catching for k in _sides(e)[1] & infected), courses)
    others = set(infected - hosts)
    read = {key for e in catching for key in (*e.rate.names, *dict(e.reactants))}
    # A partner who joins a pair comes out of it again, as a virion that enters a cell does not.
    parted = {
        k for e in events if _sides(e)[0] & hosts and _sides(e)[1] - infected for k in _sides(e)[1]
    }
    others -= _joined(parted, courses)
    return others if others & read else set()


def _equipment(
    events: Sequence[Event], infected: frozenset[str], meanings: Mapping[str, str]
) -> set[str]:
    """The infected compartments of a separate population that looks like needles.

    It is called so, or it is a closed stock that is made clean again while no one else is.
    """
    sides = [_sides(event) for event in events]
    groups = [falling | rising for falling, rising in sides]
    named = [key for key in infected if _EQUIPMENT.search(f"{key} {meanings.get(key, '')}")]
    cleaned = {k for down, up in sides if up and not up & infected for k in down & infected}
    stock = _joined(named or sorted(cleaned)[:1], groups)
    is_closed = all(
        sum(e.change.get(key, 0) for key in stock & e.change.keys()) == 0 for e in events
    )
    is_likely = bool(named) or (is_closed and cleaned <= stock)
    return stock & infected if is_likely and infected - stock else set()
