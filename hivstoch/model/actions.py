"""Actions: changes to counts or parameters that happen at given times, or on a condition."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from hivstoch import limits
from hivstoch.errors import InputError
from hivstoch.expressions.tree import Expr, call, name, number_text, substitute
from hivstoch.model.time_grid import Grid


@dataclass(frozen=True)
class Move:
    """People whom an action takes from `source` to `target`; '' is outside the population.

    With `is_share`, each person goes with the chance `amount`. Otherwise `amount` people go, or
    all who are there if they are fewer.
    """

    source: str
    target: str
    amount: Expr
    is_share: bool = False
    counters: tuple[str, ...] = ()  # the outputs that count these people
    pairing: str = ""  # in a paired comparison, the two moves with this key share a random number

    @property
    def text(self) -> str:
        return f"{self.source} -> {self.target}".strip()

    def __str__(self) -> str:
        return f"{self.text} ({'share' if self.is_share else 'count'} {self.amount})"

    @property
    def key(self) -> str:
        """What an output that counts these people lists, beside the names of events."""
        return f"{self.text} (by an action)"

    @property
    def expected(self) -> Expr:
        """The mean number of people who move."""
        if self.is_share:
            return self.amount * name(self.source)
        return call("min", self.amount, name(self.source)) if self.source else self.amount

    @property
    def change(self) -> dict[str, int]:
        """What one person's move does to the compartments and the counters."""
        steps = {self.source: -1, self.target: 1} | dict.fromkeys(self.counters, 1)
        return {key: step for key, step in steps.items() if key}


@dataclass(frozen=True)
class Action:
    """New values to `set` and `moves` to make, all worked out from the state before the action.

    It has `times` or a condition `when`. In a `System`, a timed action stands once for each of its
    times, and `every` is left only on the last occurrence of one that repeats without end.
    """

    number: int  # its place in the file, from 1; at one instant, actions run in this order
    set: Mapping[str, Expr] = field(default_factory=dict)
    moves: tuple[Move, ...] = ()
    times: tuple[float, ...] = ()
    every: float | None = None  # each of `times` comes again at this interval
    until: float | None = None  # the end of the repeats, if they have one
    when: Expr | None = None
    timing: str = ""  # `when` or the times in the user's words, for messages
    fire_at_start: bool = True  # whether a condition that already holds at the start fires
    values_from_trigger: bool = False  # use the state in which `when` turned true, as SBML can
    persistent: bool = True  # fire even if an earlier action of that instant has undone `when`

    @property
    def label(self) -> str:
        return f"action {self.number} ({self.timing})"

    @property
    def at(self) -> float | None:
        """The first of its times; None if it has a condition."""
        return self.times[0] if self.times else None

    @property
    def names(self) -> frozenset[str]:
        """Every name that its changes read or write."""
        return frozenset(self.expected).union(*(tree.names for tree in self.expected.values()))

    @cached_property
    def expected(self) -> dict[str, Expr]:
        """The mean new value of everything that it changes, which is what the ODE applies."""
        values = dict(self.set)
        for move in self.moves:
            for key, step in move.change.items():
                before = values.get(key, name(key))
                values[key] = before + move.expected if step > 0 else before - move.expected
        return values

    def rewritten(self, rule: Callable[[Expr], Expr]) -> "Action":
        """A copy with `rule` applied to each of its expressions."""
        return replace(
            self,
            set={key: rule(tree) for key, tree in self.set.items()},
            moves=tuple(replace(move, amount=rule(move.amount)) for move in self.moves),
            when=self.when and rule(self.when),
        )

    def with_values(self, values: Mapping[str, Expr]) -> "Action":
        return self.rewritten(lambda tree: substitute(tree, values))


def occurrences(actions: Iterable[Action], grid: Grid) -> tuple[Action, ...]:
    """`actions` with each timed one written out for every time at which it happens.

    Times that differ only by rounding, from one another or from an output time, become equal.
    """
    found: list[Action] = []
    for action in actions:
        found += [] if action.times else [action]
        for first in action.times:
            found += _repeats(action, first, grid, limits.TIME_WINDOWS - len(found))
    instants = grid.instants(time for action in found for time in action.times)
    return tuple(
        replace(a, times=(instants[a.at],), timing=f"at {number_text(instants[a.at])}")
        if a.at is not None
        else a
        for a in found
    )


def _repeats(action: Action, first: float, grid: Grid, room: int) -> list[Action]:
    once = replace(action, times=(first,), every=None, until=None)
    if action.every is None:
        return [once]
    series = Grid(first, grid.until if action.until is None else action.until, action.every)
    if (series.until - first) / action.every > room:
        raise InputError(
            f"{action.label} repeats more than the limit of {limits.TIME_WINDOWS:,} times. Use a "
            "longer `every`, or make it an event with a rate."
        )
    # An endless series goes one past the run's end: people it will make infectious still count.
    count = series.count() + (action.until is None)
    found = [replace(once, times=(series.point(index),)) for index in range(count)]
    if action.until is None:
        found[-1] = replace(found[-1], every=action.every)
    return found
