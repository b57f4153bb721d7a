"""Compartments that count pairs of people, as in Kretzschmar and Dietz 1998, Math. Biosci. 148:83.

R0 counts people, so a pair of two infected people has to count twice.
"""

from collections.abc import Mapping
from functools import lru_cache

from hivstoch.errors import InputError
from hivstoch.model.elements import Event
from hivstoch.model.system import System

Partners = Mapping[str, tuple[str, ...]]  # for each pair, its infected members as single people


@lru_cache(maxsize=32)
def infected_partners(events: tuple[Event, ...], infected: tuple[str, ...]) -> Partners:
    """Return the pairs with an infected member, or nothing unless some have two.

    A pair is formed by two people, and can give one or both of them back.
    """
    released: dict[str, list[set[str]]] = {}
    for event in events:
        if len(event.reactants) == 1 and 0 < sum(count for _, count in event.products) <= 2:
            released.setdefault(event.reactants[0][0], []).append(set(dict(event.products)))
    found: dict[str, tuple[str, ...]] = {}
    for event in events:
        if sum(n for _, n in event.reactants) != 2 or [n for _, n in event.products] != [1]:
            continue
        pair, people = event.products[0][0], [k for k, n in event.reactants for _ in range(n)]
        if pair not in people and any(back <= set(people) for back in released.get(pair, ())):
            members = tuple(key for key in people if key in infected and pair in infected)
            found[pair] = max(members, found.get(pair, ()), key=len)
    pairs = {pair: members for pair, members in found.items() if members}
    return pairs if any(len(members) == 2 for members in pairs.values()) else {}


def people_infected(change: Mapping[str, int], infected: tuple[str, ...], pairs: Partners) -> int:
    """Return the number of infected people in `change`, which counts singles and pairs."""
    return sum(n * len(pairs.get(key, (key,))) for key, n in change.items() if key in infected)


def check_pairs(system: System, counted: tuple[int, ...]) -> None:
    """Raise an InputError if a model with pairs has no R0 with the `counted` new infections."""
    pairs = infected_partners(system.events, system.infected)
    if not pairs:
        return
    real = [e for e in system.events if people_infected(e.change, system.infected, pairs) > 0]
    for event in real:
        for key, _ in event.products:
            if len(set(pairs.get(key, ()))) > 1:
                raise InputError(
                    f"R0 is not available for this model with pairs: '{event.name}' makes a pair, "
                    f"{key}, of two different kinds of infected people, and the next-generation "
                    "matrix cannot tell which of them is the new case."
                )
    if set(real) != {system.events[position] for position in counted}:
        moves = ", ".join(f'"{move}"' for move in dict.fromkeys(event.move for event in real))
        twice = next(pair for pair, members in pairs.items() if len(members) == 2)
        raise InputError(
            f"{twice} counts pairs of infected people, so the events counted as new infections are "
            f"not those that infect someone. For R0, add infection_events = [{moves}] at the top."
        )
