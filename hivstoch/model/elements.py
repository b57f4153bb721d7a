"""The elements of a scenario: events, waits, schedules and run settings."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hivstoch import limits
from hivstoch.errors import InputError, suggest
from hivstoch.expressions.lexer import plain, split_outside_brackets
from hivstoch.expressions.tree import ZERO, Expr
from hivstoch.model.time_grid import Grid

Side = tuple[tuple[str, int], ...]  # reactants or products: (compartment, stoichiometry) pairs

_ARROW = "-+>|[→⟶]"


@dataclass(frozen=True)
class Wait:
    """The distribution of a stay in a compartment, timed from entry.

    It has a `shape` or an `sd`, unless it is fixed.
    """

    distribution: str  # gamma, weibull, lognormal or fixed
    mean: Expr
    shape: Expr | None = None
    sd: Expr | None = None

    def arguments(self) -> dict[str, Expr]:
        given = {"mean": self.mean, "shape": self.shape, "sd": self.sd}
        return {key: value for key, value in given.items() if value is not None}

    def __str__(self) -> str:
        return f"{self.distribution}({', '.join(f'{k} {v}' for k, v in self.arguments().items())})"


@dataclass(frozen=True)
class Event:
    """A transition from `reactants` to `products`, at a total `rate` (its propensity).

    An event with a `wait` happens when a person's wait ends instead, and its rate is zero.
    """

    name: str
    reactants: Side
    products: Side
    rate: Expr = ZERO
    wait: Wait | None = None
    # The rate in the file's words, once `rate` has been written out or scaled.
    written: Expr | None = field(default=None, compare=False, repr=False)

    @property
    def rate_text(self) -> str:
        """The rate as an error shows it."""
        text = str(self.written or self.rate)
        return text if len(text) <= 200 else f"{text[:197]}..."

    @property
    def move(self) -> str:
        return move_text(self.reactants, self.products)

    @cached_property
    def change(self) -> dict[str, int]:
        """The event's stoichiometry: the net change in each compartment that has one."""
        net = Counter(dict(self.products))
        net.subtract(dict(self.reactants))
        return {compartment: step for compartment, step in net.items() if step}


def move_text(reactants: Side, products: Side) -> str:
    sides = (
        " + ".join(c if n == 1 else f"{n} {c}" for c, n in side) for side in (reactants, products)
    )
    return " -> ".join(sides).strip()


def is_move(text: str) -> bool:
    """Return True if `text` is meant as a move, and not as an event's name."""
    return len(split_outside_brackets("[>→⟶]", text)) > 1


def parse_move(
    text: str, compartments: Collection[str], key: Callable[[str], str] = str
) -> tuple[Side, Side]:
    """Return the reactants and products of a move such as 'S + I -> 2 I'.

    The `key` of each name must be among `compartments`.
    """
    sides = split_outside_brackets(_ARROW, plain(text, subscripts=True))
    if len(sides) != 2 or not "".join(sides).strip():
        raise InputError(f"{text[:80]!r} is not a move. Write it as 'S -> I', '-> S' or 'S ->'.")
    return _side(sides[0], compartments, key), _side(sides[1], compartments, key)


def _side(text: str, compartments: Collection[str], key: Callable[[str], str]) -> Side:
    people: Counter[str] = Counter()
    for part in split_outside_brackets(r"\+", text) if text.strip() not in ("", "∅", "0") else []:
        match = re.fullmatch(
            r"(?:([1-9][0-9]{0,9}) ?\*? ?)?([^\W\d]\w*(?:\[[^]]*\])?)", part.strip()
        )
        if not match:
            raise InputError(f"{part.strip()[:80]!r} should be a compartment, as in 'X' or '2 X'.")
        if (wanted := key(match[2])) not in compartments:
            raise InputError(f"'{wanted}' is not in [initial].{suggest(wanted, compartments)}")
        people[match[2]] += int(match[1] or 1)
    if any(count > limits.PEOPLE_PER_EVENT for count in people.values()):
        raise InputError(f"moves more than the limit of {limits.PEOPLE_PER_EVENT:,} at once.")
    return tuple(people.items())


@dataclass(frozen=True)
class Schedule:
    """A parameter as a function of time. Outside `times` it keeps its first or last value."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    between: str  # step or linear

    def at(self, time: Any) -> Any:
        if self.between == "linear":
            return np.interp(time, self.times, self.values)
        piece = np.maximum(np.searchsorted(self.times, time, side="right") - 1, 0)
        return np.asarray(self.values)[piece]


@dataclass(frozen=True)
class Settings:
    """The [run] section, with its defaults filled in."""

    start: float
    until: float
    every: float
    replicates: int
    seed: int | None
    method: str
    scale: float

    @property
    def grid(self) -> Grid:
        return Grid(self.start, self.until, self.every)

    def times(self) -> np.ndarray:
        """Return the output times, which always end at `until`."""
        return self.grid.times()
