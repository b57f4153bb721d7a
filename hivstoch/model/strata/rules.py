"""Groups a section's keys by name, and decides which key gives each cell its value."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hivstoch.errors import InputError
from hivstoch.model.strata.subscripts import Binding, Cell, Shape, Strata, Subscript, bare, split

Path = tuple[str | int, ...]


class RuleError(InputError):
    """An error that belongs to the key at `path`, wherever it came to light."""

    def __init__(self, path: Path, message: str) -> None:
        super().__init__(message)
        self.path = path


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Attribute to `path` any InputError in the block that has no place yet."""
    try:
        yield
    except RuleError:
        raise
    except InputError as error:
        raise RuleError(path, str(error)) from None


@dataclass(eq=False)
class Rule:
    """One key and its entry. Of the rules that cover a cell, the highest `rank` wins."""

    path: Path  # ends in the key
    entry: Any
    pattern: tuple[Subscript, ...]
    precedence: int = 0  # above 0 if `set` or `extends` laid it over other keys

    def __post_init__(self) -> None:
        self.key = str(self.path[-1])
        self.free = {each.index: place for place, each in enumerate(self.pattern) if each.index}
        self.fixed = {place: at for place, (index, at) in enumerate(self.pattern) if not index}
        self.rank = (self.precedence, len(self.fixed), self.path[0] == "schedules")

    def binding(self, cell: Cell) -> Binding:
        return {index: cell[place] for index, place in self.free.items()}

    def covers(self, other: "Rule") -> bool:
        return self.fixed.items() <= other.fixed.items()

    def overlaps(self, other: "Rule") -> bool:
        return all(other.fixed.get(place, at) == at for place, at in self.fixed.items())


class Family:
    """One name's cells, and the rules for them."""

    def __init__(self, strata: Strata, name: str, shape: Shape, rules: Sequence[Rule]) -> None:
        self.strata, self.name, self.shape, self.rules = strata, name, shape, rules
        self.size = strata.count_cells(shape)
        self._by_levels: dict[tuple[int, ...], dict[Cell, list[Rule]]] = {}
        for rule in rules:
            table = self._by_levels.setdefault(tuple(rule.fixed), {})
            table.setdefault(tuple(rule.fixed.values()), []).append(rule)

    @property
    def section(self) -> str:
        return str(self.rules[0].path[0])

    def cell_name(self, cell: Cell) -> str:
        return self.strata.cell_name(self.name, self.shape, cell)

    def cells(self) -> Iterator[Cell]:
        return self.strata.cells(self.shape)

    def covering(self, cell: Cell) -> list[Rule]:
        """Return the rules that cover `cell`, the highest rank first."""
        found: list[Rule] = []
        for places, table in self._by_levels.items():
            found += table.get(tuple(cell[place] for place in places) if places else (), ())
        return found if len(found) < 2 else sorted(found, key=lambda r: r.rank, reverse=True)

    def value(self, cell: Cell, expand: Callable[[Rule, Binding], Any]) -> Any:
        """Return what `expand` makes of the rule that wins `cell`. Rules that tie must agree."""
        winner, *others = self.covering(cell)
        value = expand(winner, winner.binding(cell))
        for other in others:
            if other.rank == winner.rank and expand(other, other.binding(cell)) != value:
                raise RuleError(
                    other.path,
                    f"disagrees with {winner.key} about {self.cell_name(cell)}, and neither names "
                    "more levels. Remove one, or add a key for the cells that they share.",
                )
        return value

    def check_complete(self) -> None:
        """Raise one error for all the cells that no rule covers."""
        if () in self._by_levels:
            return
        if missing := [cell for cell in self.cells() if not self.covering(cell)]:
            more = f" or {len(missing) - 1:,} more of its cells" * (len(missing) > 1)
            raise RuleError(
                self.rules[0].path,
                f"there is no value for {self.cell_name(missing[0])}{more}. Add a key for all "
                f"cells, such as {self.strata.example(self.name, self.shape)}.",
            )


def by_name(document: Mapping[str, Any], sections: Sequence[str]) -> dict[str, list[Path]]:
    """Return the paths of the keys of each name in `sections`.

    In [events], [outputs] and [observations], a bare key is an entry of its own, beside any with
    subscripts. Those are listed under the name followed by '['.
    """
    found: dict[str, list[Path]] = defaultdict(list)
    for section in sections:
        for key in document.get(section, {}):
            name, words = split(key)
            is_apart = bool(words) and section in ("events", "outputs", "observations")
            found[name + "[" * is_apart].append((section, key))
    return found


def family(
    strata: Strata, document: Mapping[str, Any], paths: Sequence[Path], shape: Shape | None = None
) -> Family:
    """Return the family of the keys at `paths`, with the shape that they imply if none is given."""
    if shape is None:
        with blaming(next((path for path in paths if split(str(path[-1]))[1]), paths[0])):
            shape = strata.infer(str(path[-1]) for path in paths)
    rules = []
    for path in paths:
        entry: Any = document
        for step in path:
            entry = entry[step]
        precedence = document.get("precedence", {}).get(path[0], {}).get(path[-1], 0)
        with blaming(path):
            rules.append(Rule(path, entry, strata.pattern(str(path[-1]), shape), precedence))
    return Family(strata, bare(rules[0].key), shape, rules)
