"""The strata of a model, and what the subscripts in a name such as I[women,a+1] stand for."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from hivstoch import limits
from hivstoch.errors import InputError, suggest
from hivstoch.expressions.lexer import KEYWORDS, is_name, plain

Shape = tuple[str, ...]  # the stratum of each of a name's subscripts
Cell = tuple[int, ...]  # the position of a level in each of those strata, from 0
Binding = dict[str, int]  # the position that each bound index stands for, from 0

# The tables of results gain a column for each stratum, beside these.
RESULT_COLUMNS = frozenset(
    {"time", "variable", "value", "mean", "sd", "ode", "ode_sd", "replicate"}
    | {"q025", "q25", "q50", "q75", "q975"}
)
_SUBSCRIPTED = re.compile(r"([^\[\]]+)\[([^\[\]]*)\]")
_SHIFTED = re.compile(r"(\w+)(?: ?([-+]) ?([0-9]{1,9}))?")


class Subscript(NamedTuple):
    """An `index` plus `offset`. With no index it is a level, and `offset` is its position."""

    index: str  # type: ignore[assignment]
    offset: int


def split(text: str) -> tuple[str, tuple[str, ...]]:
    """Return the bare name and the subscripts: 'I' and ('k', 'a+1') for 'I[k,a+1]'."""
    match = _SUBSCRIPTED.fullmatch(text)
    return (match[1], tuple(match[2].split(","))) if match else (text, ())


def bare(text: str) -> str:
    return split(text)[0]


def indices_in(subscripts: Iterable[Subscript]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(each.index for each in subscripts if each.index))


class Strata:
    """The [strata] section: each stratum's `levels`, and the stratum of each index."""

    def __init__(self, section: Mapping[str, Any]) -> None:
        self.levels: dict[str, tuple[str, ...]] = {}
        self.stratum_of: dict[str, str] = {}
        self.errors: list[tuple[str, str]] = []  # a stratum, and what is wrong with it
        self._positions: dict[str, dict[str, int]] = {}
        for stratum, entry in section.items():
            try:
                self._add(stratum, entry)
            except InputError as error:
                self.errors.append((stratum, str(error)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Strata) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(self.levels.items()))

    def _add(self, stratum: str, entry: Mapping[str, Any]) -> None:
        if stratum in RESULT_COLUMNS:
            raise InputError(f"'{stratum}' is a column of the results. Choose another name.")
        if not is_name(stratum):
            raise InputError("is not a name. Use letters, digits and _, beginning with a letter.")
        levels = tuple(" ".join(str(level).split()) for level in entry["levels"])
        positions = self._positions[stratum] = {}
        for level in levels:
            if not level or not level.isprintable() or re.search(r"[,\[\]]", level):
                raise InputError(
                    f"cannot have the level {level[:40]!r}. A level is text without commas or "
                    "square brackets."
                )
            if plain(level) in positions:
                raise InputError(f"has the level '{level}' twice. Keep one.")
            positions[plain(level)] = len(positions)
        indices = [entry["index"]] if isinstance(entry["index"], str) else entry["index"]
        if not levels or not indices:
            raise InputError("needs at least one level and one index.")
        for index in map(plain, indices):
            if not is_name(index) or index in (*KEYWORDS, "t", "pi"):
                raise InputError(f"cannot have the index '{index[:40]}'. Choose another letter.")
            if index in self.stratum_of:
                raise InputError(f"'{index}' is already an index of {self.stratum_of[index]}.")
            if index in positions:
                raise InputError(f"has '{index}' as both a level and an index. Rename the index.")
            self.stratum_of[index] = stratum
        self.levels[stratum] = levels

    def position(self, stratum: str, level: str) -> int | None:
        positions = self._positions[stratum]
        return positions[level] if level in positions else positions.get(plain(level))

    def sizes(self, shape: Iterable[str]) -> list[int]:
        return [len(self.levels[stratum]) for stratum in shape]

    def shape_of(self, indices: Iterable[str]) -> Shape:
        return tuple(self.stratum_of[index] for index in indices)

    def count(self, indices: Iterable[str]) -> int:
        """Return the number of ways to bind `indices`."""
        return self.count_cells(self.shape_of(indices))

    def count_cells(self, shape: Shape) -> int:
        return math.prod(self.sizes(shape))

    def cells(self, shape: Shape) -> Iterator[Cell]:
        return product(*map(range, self.sizes(shape)))

    def bindings(self, indices: Sequence[str]) -> Iterator[Binding]:
        if (count := self.count(indices)) > limits.CELLS:
            raise InputError(f"stands for {count:,} cells; the limit is {limits.CELLS:,}.")
        return (dict(zip(indices, c, strict=True)) for c in self.cells(self.shape_of(indices)))

    def cell_name(self, name: str, shape: Shape, cell: Cell) -> str:
        levels = (self.levels[stratum][at] for stratum, at in zip(shape, cell, strict=True))
        return f"{name}[{','.join(levels)}]" if shape else name

    def cell_at(
        self, shape: Shape, subscripts: Sequence[Subscript], binding: Binding
    ) -> Cell | None:
        """Return the cell that `subscripts` point to, or None if it is past either end."""
        cell = tuple(binding[index] + offset if index else offset for index, offset in subscripts)
        is_inside = all(0 <= at < size for at, size in zip(cell, self.sizes(shape), strict=True))
        return cell if is_inside else None

    def example(self, name: str, shape: Shape) -> str:
        """Return `name` with an index for each subscript, to show in a message."""
        indices = []
        for place, stratum in enumerate(shape):
            own = [index for index, each in self.stratum_of.items() if each == stratum]
            indices.append(own[shape[:place].count(stratum) % len(own)])
        return f"{name}[{','.join(indices)}]" if shape else name

    def subscripts(self, text: str, shape: Shape) -> tuple[Subscript, ...]:
        """Return the subscripts of `text`, whose name has this shape."""
        name, words = split(text)
        if words and not shape:
            raise InputError(f"'{name}' has no strata, so '{text}' cannot have subscripts.")
        if len(words) != len(shape):
            raise InputError(
                f"'{text}' has {len(words)} subscript{'s' * (len(words) != 1)}, but {name} is by "
                f"{', '.join(shape)}, as in {self.example(name, shape)}."
            )
        return tuple(self._subscript(text, *pair) for pair in zip(words, shape, strict=True))

    def _subscript(self, text: str, word: str, stratum: str) -> Subscript:
        if (position := self.position(stratum, word)) is not None:
            return Subscript("", position)
        match = _SHIFTED.fullmatch(plain(word))
        if match and match[1] in self.stratum_of:
            if (own := self.stratum_of[match[1]]) != stratum:
                raise InputError(
                    f"in {text}, '{match[1]}' is an index of {own}, but that subscript is for "
                    f"{stratum}."
                )
            return Subscript(match[1], int(match[2] + match[3]) if match[2] else 0)
        owners = [each for each in self.levels if self.position(each, word) is not None]
        hint = f" It is a level of {owners[0]}." if owners else suggest(word, self.levels[stratum])
        raise InputError(f"in {text}, '{word}' is not a level or an index of {stratum}.{hint}")

    def pattern(self, key: str, shape: Shape) -> tuple[Subscript, ...]:
        """Return the subscripts of a key. A bare key covers every cell, and binds no index."""
        if not split(key)[1]:
            return tuple(Subscript(f"#{place}", 0) for place in range(len(shape)))
        found = self.subscripts(key, shape)
        if any(each.index and each.offset for each in found):
            raise InputError(f"a key such as {key} takes indices and levels, with nothing added.")
        if len(indices_in(found)) < sum(bool(each.index) for each in found):
            raise InputError(
                f"{key} has the same index twice. Use two indices, and a test such as (a == b)."
            )
        return found

    def covered(self, key: str, shape: Shape) -> list[str]:
        """Return the names of the cells that a bare name, a pattern or a cell stands for."""
        pairs = zip(self.pattern(key, shape), self.sizes(shape), strict=True)
        spans = [range(size) if each.index else [each.offset] for each, size in pairs]
        return [self.cell_name(bare(key), shape, cell) for cell in product(*spans)]

    def infer(self, keys: Iterable[str]) -> Shape:
        """Return the shape that the keys of one name imply. The most general key leads."""
        rows = [words for key in keys if (words := split(key)[1])]
        if not rows:
            return ()
        rows.sort(key=lambda words: -sum(plain(word) in self.stratum_of for word in words))
        alike = [words for words in rows if len(words) == len(rows[0])]
        return tuple(self._likeliest(set(column)) for column in zip(*alike, strict=True))

    def _likeliest(self, words: set[str]) -> str:
        """Return the stratum that has an index among `words`, or else the most of their levels."""
        shifted = (_SHIFTED.fullmatch(plain(word)) for word in words)
        indexed = [self.stratum_of.get(match[1]) for match in shifted if match]

        def fit(stratum: str) -> tuple[int, bool, int]:
            levels = sum(self.position(stratum, word) is not None for word in words)
            return levels + indexed.count(stratum), stratum in indexed, -len(self.levels[stratum])

        best = max(self.levels, key=fit)
        if not fit(best)[0]:
            word = min(words)
            known = [*self.stratum_of, *(level for each in self.levels.values() for level in each)]
            raise InputError(
                f"'{word}' is not a level or an index in [strata].{suggest(word, known)}"
            )
        return best
