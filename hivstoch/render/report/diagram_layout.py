"""Placing the boxes and arrows of a flow diagram. A point is a complex number, y downwards."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Link = tuple[str, str]
_ALONG = np.linspace(0, 1, 121)
_BENDS = (0, 24, -24, 60, -60, 100, -100, 140, -140, 190, -190, 260, -260, 380, -380)
_MOST_COLUMNS = 12
_STUB_ROOM = complex(16, 75)  # half the size of what a box's exit and its label take


@dataclass(frozen=True)
class Box:
    centre: complex
    size: complex


@dataclass(frozen=True)
class Curve:
    """A quadratic Bézier curve."""

    start: complex
    control: complex
    end: complex

    def at(self, t: Any) -> Any:
        return (1 - t) ** 2 * self.start + 2 * t * (1 - t) * self.control + t**2 * self.end

    def part(self, a: float, b: float) -> "Curve":
        pull = (1 - a) * (self.control - self.start) + a * (self.end - self.control)
        return Curve(self.at(a), self.at(a) + (b - a) * pull, self.at(b))

    @property
    def path(self) -> str:
        start, control, end = (f"{p.real:.1f} {p.imag:.1f}" for p in vars(self).values())
        return f"M{start}Q{control} {end}"


def straight(start: complex, end: complex) -> Curve:
    return Curve(start, (start + end) / 2, end)


def cells(names: Sequence[str], links: Sequence[Link]) -> dict[str, tuple[int, int]]:
    """Return a column and a row for each compartment, so that people flow from left to right."""
    order = _flow_order(names, links)
    before = {key: [a for a, b in links if b == key and order[a] < order[b]] for key in names}
    columns: dict[str, int] = {}
    for key in order:
        columns[key] = max((columns[a] + 1 for a in before[key]), default=0)
    places: dict[str, tuple[int, int]] = {}
    for key in sorted(names, key=columns.__getitem__):
        nearest = [places[a][1] for a in before[key] if columns[a] == columns[key] - 1]
        taken = {row for column, row in places.values() if column == columns[key]}
        wanted = min(nearest, default=0)
        places[key] = columns[key], min(set(range(wanted, wanted + len(names))) - taken)
    if len({column for column, _ in places.values()}) > _MOST_COLUMNS:
        places = _flush_left(places)
    return {key: places[key] for key in names}


def _flush_left(places: dict[str, tuple[int, int]]) -> dict[str, tuple[int, int]]:
    """Shift each row to start in column 0, so that chained copies of a model form a block."""
    first: dict[int, int] = {}
    for column, row in sorted(places.values()):
        first.setdefault(row, column)
    return {key: (column - first[row], row) for key, (column, row) in places.items()}


def _flow_order(names: Sequence[str], links: Sequence[Link]) -> dict[str, int]:
    """Return a topological order. A cycle is broken at the compartment that was declared first."""
    feeders, left, order = Counter(b for _, b in links), list(names), []
    while left:
        key = next((key for key in left if not feeders[key]), left[0])
        left.remove(key)
        order.append(key)
        feeders.subtract(b for a, b in links if a == key)
    return {key: place for place, key in enumerate(order)}


def route(
    boxes: Mapping[str, Box], links: Sequence[Link], has_stubs: bool
) -> Iterator[tuple[Link, Curve]]:
    """Yield for each link the flattest curve that avoids other boxes and earlier curves."""
    centres = np.array([box.centre for box in boxes.values()])
    size, middles = next(iter(boxes.values())).size, np.empty(0, complex)
    for a, b in sorted(links, key=lambda link: abs(boxes[link[0]].centre - boxes[link[1]].centre)):
        start, end = boxes[a].centre, boxes[b].centre
        others = centres[(centres != start) & (centres != end)]
        best, least = straight(start, end), np.inf
        for bend in _BENDS[1:] if (b, a) in links else _BENDS:
            across = -1j * (end - start) / abs(end - start)
            curve = Curve(start, (start + end) / 2 + bend * across, end)
            gaps = curve.at(_ALONG[::2])[:, None] - others
            collisions = 10 * _within(gaps, size / 2 + (8 + 8j)).any(axis=0).sum()
            collisions += (
                _within(curve.at(_ALONG[30:91, None]) - middles, 30 + 20j).any(axis=0).sum()
            )
            if has_stubs:  # where exits and their labels hang
                collisions += (_within(gaps, _STUB_ROOM) & (gaps.imag > 0)).any(axis=0).sum()
            if collisions < least:
                best, least = curve, collisions
            if not collisions:
                break
        middles = np.append(middles, best.at(0.5))
        yield (a, b), _between_edges(best, size)


def _within(gaps: np.ndarray, reach: complex) -> np.ndarray:
    return (np.abs(gaps.real) < reach.real) & (np.abs(gaps.imag) < reach.imag)


def _between_edges(curve: Curve, size: complex) -> Curve:
    """Trim a curve between two boxes' centres to the part outside both boxes."""
    along = np.linspace(0, 1, 1001)
    points = curve.at(along)
    hidden = _within(points - curve.start, size / 2) | _within(
        points - curve.end, size / 2 + 1 + 1j
    )
    return curve.part(along[~hidden][0], along[~hidden][-1])
