"""The model linearised at the disease-free state: each event's rate per infected person."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.sparse import csc_array

from hivstoch.analysis.stability.gradients import Gradients
from hivstoch.analysis.stability.pairs import Partners, infected_partners, people_infected
from hivstoch.analysis.stability.vector_field import stoichiometry
from hivstoch.engine.codegen.tape import is_large
from hivstoch.errors import InputError
from hivstoch.expressions.empty_groups import NEARLY_EMPTY, with_zero_shares
from hivstoch.expressions.evaluate import derivative
from hivstoch.expressions.printer import Function
from hivstoch.expressions.tree import ZERO, Expr, call, name, num, substitute, substituter
from hivstoch.model.elements import Event
from hivstoch.model.infection import imports, infections
from hivstoch.model.system import System

_MOST_COMPARTMENTS = 3000  # F and V are dense matrices
_NEGLIGIBLE = 1e-25  # a per-capita rate below this is of higher order in NEARLY_EMPTY
_Rates = Callable[[Sequence[float]], Sequence[float] | np.ndarray]


@dataclass(frozen=True)
class Channel:
    """An event, as caused by one person in the infected compartment `actor`."""

    event: Event
    actor: str


class Linearisation:
    """The channels of some events, and their per-capita rates as functions of `names`.

    `stoichiometry` is the sparse stoichiometry matrix, with a row for each infected compartment
    and a column for each channel. `infects` marks the channels of the events at the positions
    `counted`, which are the new infections, and `new_cases` is the part of the matrix that counts
    as new. `causes` and `actors` give each channel's position in `events` and in `infected`.
    """

    def __init__(
        self, events: tuple[Event, ...], infected: tuple[str, ...], counted: tuple[int, ...]
    ) -> None:
        self.infected = infected
        self._place = place = {key: position for position, key in enumerate(infected)}
        self.events = [event for event in events if not place.keys().isdisjoint(event.change)]
        actors = [self._actors(event) for event in self.events]
        self.actors = np.array([actor for some in actors for actor in some], dtype=int)
        self.causes = np.repeat(np.arange(len(actors)), np.array(list(map(len, actors)), dtype=int))
        chosen = {events[position] for position in counted}
        self.infects = np.array([e in chosen for e in self.events], dtype=bool)[self.causes]
        pairs = infected_partners(events, infected)
        shares = [_new_share(e, infected, pairs) if e in chosen else 0.0 for e in self.events]
        self.stoichiometry = stoichiometry(self.events, infected)[:, self.causes]
        steps = self.stoichiometry.tocoo()
        new = np.maximum(steps.data, 0) * np.array(shares)[self.causes[steps.col]]
        self.new_cases = csc_array((new, (steps.row, steps.col)), steps.shape)
        self._cells = steps.row.astype(int) * len(infected) + self.actors[steps.col]
        self._columns, self._weights = steps.col, (new, new - steps.data)
        # To test linearity, each rate is also taken at a random mix of a very few infected.
        self._mix = np.random.default_rng(0).uniform(1, 2, len(infected))
        self._mixing = csc_array(
            (self._mix[self.actors], (self.causes, np.arange(len(self.causes)))),
            (len(self.events), len(self.causes)),
        )
        self.is_large = is_large([event.rate for event in self.events])
        self.names, self._function = self._numerical() if self.is_large else self._symbolic()

    @cached_property
    def channels(self) -> list[Channel]:
        pairs = zip(self.causes.tolist(), self.actors.tolist(), strict=True)
        return [Channel(self.events[cause], self.infected[actor]) for cause, actor in pairs]

    def _actors(self, event: Event) -> list[int]:
        """Return the infected compartments in which one person alone can cause `event`."""
        place = self._place
        reactants = [(key, count) for key, count in event.reactants if key in place]
        if reactants:
            return [place[reactants[0][0]]] if sum(count for _, count in reactants) == 1 else []
        return sorted(place[key] for key in event.rate.names if key in place)

    def _symbolic(self) -> tuple[list[str], _Rates]:
        """Return some names, and a function of them: the channels' rates, then the mixed rates."""
        mixed = dict(zip(self.infected, map(num, NEARLY_EMPTY * self._mix), strict=True))
        trees = [self._derivative(channel) for channel in self.channels]
        trees += [self._at_counts(e, e.rate, mixed) / NEARLY_EMPTY for e in self.events]
        names = sorted(set().union(*(tree.names for tree in trees)))
        return names, Function(trees, names)

    def _numerical(self) -> tuple[list[str], _Rates]:
        """Like `_symbolic`, with all the derivatives taken in one pass, at the opposite mix."""
        trees = [self._with_reactants(event, event.rate) for event in self.events]
        names = sorted(set().union(*(tree.names for tree in trees)) - self._place.keys())
        gradients = Gradients(trees, [*self.infected, *names], len(self.infected))

        def function(point: Sequence[float]) -> np.ndarray:
            slopes = gradients.jacobian(np.append(NEARLY_EMPTY * (3 - self._mix), point))
            mixed = gradients.values(np.append(NEARLY_EMPTY * self._mix, point)) / NEARLY_EMPTY
            return np.append(slopes[self.causes, self.actors] if len(self.causes) else [], mixed)

        return names, function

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
        return self._with_reactants(event, tree)

    def _with_reactants(self, event: Event, tree: Expr) -> Expr:
        for key, _ in event.reactants:
            if key not in self._place:
                tree = call("if", call(">", name(key), ZERO), tree, ZERO)
        return tree

    def per_capita(self, points: Sequence[Sequence[float]]) -> np.ndarray:
        """Return a row of the channels' rates for each row of values of `names`.

        Raises an InputError if a rate is invalid, or is not linear in the number infected.
        """
        values = np.array([self._function(point) for point in points], dtype=float)
        values[np.abs(values) < _NEGLIGIBLE] = 0
        rates, mixed = np.split(values, [len(self.actors)], axis=1)
        rates[(rates < 0) & (rates > -4e-16 * rates.max(axis=1, initial=0, keepdims=True))] = 0
        for column in np.flatnonzero(~(np.isfinite(rates) & (rates >= 0)).all(axis=0)):
            channel = self.channels[column]
            raise InputError(
                f"While infection is rare, the rate of '{channel.event.name}' for each person in "
                f"{channel.actor} is negative or not a number."
            )
        # A rate such as 1 - exp(-b*I) rounds to zero at so few people, so zero passes.
        is_linear = np.isclose(mixed, (self._mixing @ rates.T).T, rtol=1e-6, atol=1e-15) | (
            mixed == 0
        )
        for column in np.flatnonzero(~is_linear.all(axis=0)):
            raise InputError(
                f"The rate of '{self.events[column].name}' is not in proportion to the number "
                "infected when they are few, so infected people do not act independently."
            )
        return rates

    def at(self, values: Mapping[str, float]) -> np.ndarray:
        """Return the channels' per-capita rates at one set of values."""
        return self.per_capita([[values[key] for key in self.names]])[0]

    def matrices(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return F (new infections) and V (transfers), where the infected follow x' = (F - V)x."""
        size, flows = len(self.infected), rates[self._columns]
        f, v = (np.bincount(self._cells, each * flows, size**2) * 1.0 for each in self._weights)
        return f.reshape(size, size), v.reshape(size, size)


def _new_share(event: Event, infected: tuple[str, ...], pairs: Partners) -> float:
    """Of a pair in which one partner has just infected the other, only half is new."""
    if not pairs:
        return 1.0
    arrivals = {key: step for key, step in event.change.items() if step > 0}
    new, everyone = (people_infected(c, infected, pairs) for c in (event.change, arrivals))
    return new / (everyone or 1)


def check_size(system: System) -> None:
    """Raise an InputError if the system is too large to linearise."""
    if len(system.compartments) > _MOST_COMPARTMENTS:
        raise InputError(
            f"R0 and the branching process are limited to {_MOST_COMPARTMENTS:,} compartments, and "
            f"this model has {len(system.compartments):,}, counting the stages of any waits."
        )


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
    emptied = substituter(nobody)
    return tuple(
        replace(event, rate=emptied(event.rate))
        for event in events
        if nobody.keys().isdisjoint(dict(event.reactants + event.products))
    )


@lru_cache(maxsize=32)
def _possible_imports(events: tuple[Event, ...], infected: tuple[str, ...]) -> list[Event]:
    """The infections, less those whose form alone makes their rate zero with no one infected."""
    members = frozenset(infected)

    @cache
    def vanishes(node: Expr) -> bool:
        if node.op == "*":
            return any(map(vanishes, node.args))
        if node.op in ("+", "neg", "/"):
            return all(map(vanishes, node.args[:1] if node.op == "/" else node.args))
        return node is ZERO or node.id in members

    found = (events[position] for position in infections(events, infected))
    return [event for event in found if event.wait or not vanishes(event.rate)]


def check_no_imports(system: System, varying: Collection[str]) -> None:
    """Raise an InputError if an infection can happen while no one is infected.

    The names in `varying` may take any value, and the other parameters keep their own.
    """
    suspects = _possible_imports(system.events, system.infected)
    for event in imports(suspects, system.infected, system.parameters, varying):
        sources = [key for key, _ in event.reactants if key not in system.infected]
        hint = f" If people in {sources[0]} carry the infection, list it too." if sources else ""
        if "t" not in varying:
            hint += " If it only seeds the epidemic, give `analyze` a time after that with --at."
        raise InputError(
            f"Infection is imported: '{event.name}' can happen while every compartment in "
            f"`infected` is empty, so there is no disease-free state.{hint}"
        )
