"""Moves with subscripts, and the events that a name or a move with subscripts selects."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from hivstoch.errors import InputError
from hivstoch.expressions.lexer import plain
from hivstoch.model.elements import Side, is_move, parse_move
from hivstoch.model.strata.rules import Family
from hivstoch.model.strata.subscripts import Binding, Strata, Subscript, bare, indices_in, split

_Sides = tuple[frozenset[tuple[str, int]], ...]


class MoveRule:
    """A move such as 'S[k,a] -> S[k,a+1]'. If it `selects` events, a bare name is any cell."""

    def __init__(
        self,
        text: str,
        strata: Strata,
        compartments: Mapping[str, Family],
        *,
        selects: bool = False,
    ) -> None:
        self._strata = strata
        self._sides: list[list[tuple[Family, tuple[Subscript, ...] | None, int]]] = [[], []]
        written = parse_move(text, compartments, key=bare)
        for parts, side in zip(self._sides, written, strict=True):
            for word, count in side:
                family = compartments[bare(word)]
                is_any = bool(family.shape) and word == family.name
                if is_any and not selects:
                    raise InputError(
                        f"'{word}' is by {', '.join(family.shape)}, so say which cell, as in "
                        f"{strata.example(word, family.shape)}."
                    )
                subscripts = None if is_any else strata.subscripts(word, family.shape)
                parts.append((family, subscripts, count))
        self.is_idle = dict(written[0]) == dict(written[1])  # whatever its indices are
        self.indices = indices_in(s for side in self._sides for _, ss, _ in side for s in ss or ())
        self.any_cell = tuple(
            frozenset(family.name for family, subscripts, _ in side if subscripts is None)
            for side in self._sides
        )

    def at(self, binding: Binding) -> tuple[Side, Side] | None:
        """Return the reactants and products, or None if the move cannot happen.

        A product past either end leaves the population, and a reactant there does not exist.
        """
        sides: tuple[Counter[str], ...] = (Counter(), Counter())
        for people, parts in zip(sides, self._sides, strict=True):
            for family, subscripts, count in parts:
                if subscripts is None:
                    people[family.name] += count
                elif (cell := self._strata.cell_at(family.shape, subscripts, binding)) is not None:
                    people[family.cell_name(cell)] += count
                elif people is sides[0]:
                    return None
        return (tuple(sides[0].items()), tuple(sides[1].items())) if any(sides) else None


@dataclass(frozen=True)
class Selection:
    """The events that `texts` name, with the indices in `binding` fixed and the rest free."""

    texts: tuple[str, ...]
    binding: Binding

    def check_indices_used(self) -> None:
        """Raise if a text lacks an index of the key, and so selects the same for all its levels."""
        for text in self.texts:
            inside = ",".join(re.findall(r"\[([^]]*)\]", text))
            words = set(re.findall(r"\w+", plain(inside)))
            for index in (index for index in self.binding if index not in words):
                raise InputError(
                    f"'{text[:80]}' does not use the index '{index}', so every cell would count "
                    f"the whole total. Add subscripts, as in I[{index}] -> D[{index}] or "
                    f"event[{index}], or take '{index}' out of the key."
                )


class Selector:
    """Finds the events of a selection among `moves`: (name, reactants, products) for each."""

    def __init__(
        self,
        strata: Strata,
        compartments: Mapping[str, Family],
        events: Mapping[str, Family],
        moves: Iterable[tuple[str, Side, Side]],
    ) -> None:
        self._strata, self._compartments, self._events = strata, compartments, events
        self._moves = list(moves)
        self._names = {name for name, _, _ in self._moves}
        self._by_move, self._rule = cache(self._index), cache(self._move_rule)
        self._exists = cache(lambda text: bool(self._find(text, {})))

    def select(self, text: str, binding: Binding) -> list[str] | None:
        """Return the events of one cell, perhaps none; or None if `text` has none in any cell."""
        found = self._find(text, binding)
        return found if found or self._exists(text) else None

    def _find(self, text: str, binding: Binding) -> list[str]:
        if text in self._events and text in self._names and f"{text}[" not in self._events:
            return [text]
        if not is_move(text):
            return [name for name in self._named(text, binding) if name in self._names]
        rule = self._rule(text)
        table = self._by_move(rule.any_cell)
        moves = (rule.at(way) for way in self._ways(rule.indices, binding))
        return [name for move in moves if move for name in table.get(_unordered(move), ())]

    def _named(self, text: str, binding: Binding) -> list[str]:
        name, words = split(text := plain(text, subscripts=True))
        family = self._events.get(f"{name}[")
        if family is None:
            return [text]
        if not words:
            return [text, *map(family.cell_name, family.cells())]
        subscripts = self._strata.subscripts(text, family.shape)
        ways = self._ways(indices_in(subscripts), binding)
        cells = (self._strata.cell_at(family.shape, subscripts, way) for way in ways)
        return [family.cell_name(cell) for cell in cells if cell is not None]

    def _ways(self, indices: Sequence[str], binding: Binding) -> Iterable[Binding]:
        free = [index for index in indices if index not in binding]
        return (binding | way for way in self._strata.bindings(free))

    def _move_rule(self, text: str) -> MoveRule:
        return MoveRule(text, self._strata, self._compartments, selects=True)

    def _index(self, any_cell: tuple[frozenset[str], ...]) -> dict[_Sides, list[str]]:
        """Return the events by move, with bare names in place of the cells of `any_cell`."""
        table = defaultdict(list)
        for name, *sides in self._moves:
            blurred: tuple[Counter[str], ...] = (Counter(), Counter())
            for people, side, names in zip(blurred, sides, any_cell, strict=True):
                for key, count in side:
                    people[bare(key) if bare(key) in names else key] += count
            table[_unordered(people.items() for people in blurred)].append(name)
        return table


def _unordered(sides: Iterable[Iterable[tuple[str, int]]]) -> _Sides:
    return tuple(map(frozenset, sides))
