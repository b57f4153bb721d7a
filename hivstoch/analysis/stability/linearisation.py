"""The model linearised at the disease-free state: each event's rate per infected person."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hivstoch.analysis.stability.pairs import infected_partners, people_infected
from hivstoch.errors import InputError
from hivstoch.expressions.empty_groups import NEARLY_EMPTY, with_zero_shares
from hivstoch.expressions.evaluate import derivative
from hivstoch.expressions.printer import Function
from hivstoch.expressions.tree import ZERO, Expr, call, name, num, substitute
from hivstoch.model.elements import Event
from hivstoch.model.infection import imports
from hivstoch.model.system import System

_NEGLIGIBLE = 1e-25  # a per-capita rate below this is of higher order in NEARLY_EMPTY


@dataclass(frozen=True)
class Channel:
    """An event, as caused by one person in the infected compartment `actor`."""

    event: Event
    actor: str


class Linearisation:
    """The channels of some events, and their per-capita rates as functions of `names`.

    `stoichiometry` is the stoichiometry matrix, with a row for each infected compartment and a
    column for each channel. `infects` marks the channels of the events at the positions `counted`,
    which are the new infections, and `new_cases` is the part of the matrix that counts as new.
    """

    def __init__(
        self, events: tuple[Event, ...], infected: tuple[str, ...], counted: tuple[int, ...]
    ) -> None:
        self.infected = infected
        self._events = [event for event in events if not event.change.keys().isdisjoint(infected)]
        self.channels = [Channel(e, actor) for e in self._events for actor in self._actors(e)]
        place = {key: position for position, key in enumerate(infected)}
        self.actors = np.array([place[channel.actor] for channel in self.channels], dtype=int)
        self.stoichiometry = np.zeros((len(infected), len(self.channels)))
        for column, channel in enumerate(self.channels):
            for key in channel.event.change.keys() & place.keys():
                self.stoichiometry[place[key], column] = channel.event.change[key]
        infections = {events[position] for position in counted}
        self.infects = np.array([c.event in infections for c in self.channels], dtype=bool)
        self.new_cases = np.maximum(self.stoichiometry, 0) * self.infects
        # Of a pair in which one partner has just infected the other, only half is new.
        pairs = infected_partners(events, infected)
        for column in np.flatnonzero(self.infects).tolist() if pairs else ():
            change = self.channels[column].event.change
            arrivals = {key: step for key, step in change.items() if step > 0}
            new, everyone = (people_infected(c, infected, pairs) for c in (change, arrivals))
            self.new_cases[:, column] *= new / (everyone or 1)
        # To test linearity, each rate is also taken at a random mix of a very few infected.
        mix = np.random.default_rng(0).uniform(1, 2, len(infected))
        self._mixing = (
            np.array(
                [[c.event is event for event in self._events] for c in self.channels], dtype=float
            ).reshape(len(self.channels), len(self._events))
            * mix[self.actors, None]
        )
        mixed = {key: num(NEARLY_EMPTY * share) for key, share in zip(infected, mix, strict=True)}
        trees = [self._derivative(channel) for channel in self.channels]
        trees += [self._at_counts(e, e.rate, mixed) / NEARLY_EMPTY for e in self._events]
        self.names = sorted(set().union(*(tree.names for tree in trees)))
        self._function = Function(trees, self.names)

    def _actors(self, event: Event) -> list[str]:
        """Return the infected compartments in which one person alone can cause `event`."""
        reactants = [(key, count) for key, count in event.reactants if key in self.infected]
        if reactants:
            return [reactants[0][0]] if sum(count for _, count in reactants) == 1 else []
        return [key for key in self.infected if key in event.rate.names]

    def _derivative(self, channel: Channel) -> Expr:
        """Return a channel's per-capita rate: its derivative as the number infected tends to 0.

        This is a limit, so it is taken at NEARLY_EMPTY. At zero itself, I/(I + A) would have no
        derivative, and a min() could take the wrong side.
        """
        alone = dict.fromkeys(self.infected, ZERO) | {channel.actor: num(NEARLY_EMPTY)}
        partial = derivative(channel.event.rate, channel.actor)
        return self._at_counts(channel.event, partial, alone)

    def _at_counts(self, event: Event, tree: Expr, counts: Mapping[str, Expr]) -> Expr:
        """Return `tree` at these infected `counts`, and zero if the event lacks a reactant."""
        # A 0/0 among the infected can come from rounding at so few people, so it stays an error.
        tree = substitute(with_zero_shares(tree, never_empty=self.infected), counts)
        for key, _ in event.reactants:
            if key not in self.infected:
                tree = call("if", call(">", name(key), ZERO), tree, ZERO)
        return tree

    def per_capita(self, points: Sequence[Sequence[float]]) -> np.ndarray:
        """Return a row of the channels' rates for each row of values of `names`.

        Raises an InputError if a rate is invalid, or is not linear in the number infected.
        """
        values = np.array([self._function(point) for point in points], dtype=float)
        values[np.abs(values) < _NEGLIGIBLE] = 0
        rates, mixed = np.split(values, [len(self.channels)], axis=1)
        rates[(rates < 0) & (rates > -4e-16 * rates.max(axis=1, initial=0, keepdims=True))] = 0
        for column in np.flatnonzero(~(np.isfinite(rates) & (rates >= 0)).all(axis=0)):
            channel = self.channels[column]
            raise InputError(
                f"While infection is rare, the rate of '{channel.event.name}' for each person in "
                f"{channel.actor} is negative or not a number."
            )
        # A rate such as 1 - exp(-b*I) rounds to zero at so few people, so zero passes.
        is_linear = np.isclose(mixed, rates @ self._mixing, rtol=1e-6, atol=1e-15) | (mixed == 0)
        for column in np.flatnonzero(~is_linear.all(axis=0)):
            raise InputError(
                f"The rate of '{self._events[column].name}' is not in proportion to the number "
                "infected when they are few, so infected people do not act independently."
            )
        return rates

    def at(self, values: Mapping[str, float]) -> np.ndarray:
        """Return the channels' per-capita rates at one set of values."""
        return self.per_capita([[values[key] for key in self.names]])[0]

    def matrices(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return F (new infections) and V (transfers), where the infected follow x' = (F - V)x."""
        by_actor = np.zeros((len(rates), len(self.infected)))
        by_actor[np.arange(len(rates)), self.actors] = rates
        return self.new_cases @ by_actor, (self.new_cases - self.stoichiometry) @ by_actor


def new_infections(system: System) -> tuple[int, ...]:
    """Return the positions of the events that count as new infections."""
    return system.counters.get(system.infections or "", ())


_linearisation = lru_cache(maxsize=32)(Linearisation)


def linearise(system: System) -> Linearisation:
    return _linearisation(system.events, system.infected, new_infections(system))


@lru_cache(maxsize=32)
def uninfected_events(events: tuple[Event, ...], infected: tuple[str, ...]) -> tuple[Event, ...]:
    """The events that go on with no one infected, at the rates they then have."""
    nobody = dict.fromkeys(infected, ZERO)
    return tuple(
        replace(event, rate=substitute(event.rate, nobody))
        for event in events
        if nobody.keys().isdisjoint(dict(event.reactants + event.products))
    )


def check_no_imports(system: System, varying: Collection[str]) -> None:
    """Raise an InputError if an infection can happen while no one is infected.

    The names in `varying` may take any value, and the other parameters keep their own.
    """
    for event in imports(system.events, system.infected, system.parameters, varying):
        sources = [key for key, _ in event.reactants if key not in system.infected]
        hint = f" If people in {sources[0]} carry the infection, list it too." if sources else ""
        if "t" not in varying:
            hint += " If it only seeds the epidemic, give `analyze` a time after that with --at."
        raise InputError(
            f"Infection is imported: '{event.name}' can happen while every compartment in "
            f"`infected` is empty, so there is no disease-free state.{hint}"
        )
