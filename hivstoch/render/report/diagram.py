"""The flow diagram, as shapes for the page's SVG: a box for each compartment, and arrows."""

from collections import Counter
from dataclasses import dataclass

from markupsafe import Markup

from hivstoch.ensemble.levels import bare_names, meanings
from hivstoch.expressions.tree import Expr, factors, name, product
from hivstoch.model.elements import Event
from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.subscripts import bare
from hivstoch.render.drawing.style import short
from hivstoch.render.notation import Notation
from hivstoch.render.report.diagram_layout import Box, Curve, cells, route, straight
from hivstoch.render.rules import shown_events

_MOST_BOXES, _MOST_ARROWS = 120, 400
_MOST_LABELLED = 16  # compartments; a larger model is drawn without rates, arrivals and exits
_LONGEST_LABEL, _LONGEST_NAME = 24, 22  # letters
_LETTER, _NAME_LETTER = 6.2, 9.5  # pixels
_STUB = 34  # pixels in the arrow of an arrival or an exit
Pair = tuple[str | None, str | None]  # from and to; None is outside the population


@dataclass(frozen=True)
class Node:
    box: Box
    text: Markup
    meaning: str
    is_infected: bool


@dataclass(frozen=True)
class Arrow:
    curve: Curve
    label: Markup
    at: complex  # the middle of the label
    letters: int
    is_joint: bool  # part of an event that is not simply one person's move


@dataclass(frozen=True)
class Diagram:
    nodes: list[Node]
    arrows: list[Arrow]
    view: tuple[int, int, int, int]
    is_labelled: bool

    @property
    def cites_events(self) -> bool:
        return any(arrow.label.startswith("[") for arrow in self.arrows)


def diagram(scenario: Scenario, notation: Notation) -> Diagram | None:
    """Return the flow diagram of a scenario, or None if it is too large to draw."""
    flows: dict[Pair, list[tuple[int, Event]]] = {}
    for number, event in enumerate(shown_events(scenario), 1):
        for pair in _pairs(event):
            flows.setdefault(pair, []).append((number, event))
    links = [(a, b) for a, b in flows if a and b]
    names, infected = bare_names(scenario.initial), bare_names(scenario.infected)
    if len(names) > _MOST_BOXES or len(links) > _MOST_ARROWS:
        return None
    is_labelled = len(names) <= _MOST_LABELLED and len(links) <= 2 * _MOST_LABELLED
    labels = {pair: _label(pair, flows[pair], notation) for pair in flows if is_labelled}
    letters = {pair: notation.length(label) for pair, label in labels.items()}
    boxes = _boxes(names, notation, links, letters)
    curves = {
        (a, b): _external_arrow(boxes[a or b or ""], b is None) for a, b in labels if not (a and b)
    }
    curves |= {
        pair: (curve, _label_position(curve)) for pair, curve in route(boxes, links, is_labelled)
    }
    arrows = [
        Arrow(
            curve,
            notation.svg(labels.get(pair, "")),
            at,
            letters.get(pair, 0),
            not all(_is_simple(event) for _, event in flows[pair]),
        )
        for pair, (curve, at) in curves.items()
    ]
    meaning = meanings(scenario)
    nodes = [
        Node(
            box,
            notation.svg(short(key, _LONGEST_NAME)),
            meaning.get(key, key),
            key in infected,
        )
        for key, box in boxes.items()
    ]
    return Diagram(nodes, arrows, _view_box(nodes, arrows), is_labelled)


def _pairs(event: Event) -> list[Pair]:
    change: Counter[str] = Counter()
    for key, step in event.change.items():
        change[bare(key)] += step
    sources: list[str | None] = [key for key, step in change.items() if step < 0]
    targets: list[str | None] = [key for key, step in change.items() if step > 0]
    return [(a, b) for a in sources or [None] for b in targets or [None] if a or b]


def _is_simple(event: Event) -> bool:
    return sorted(event.change.values()) in ([-1], [1], [-1, 1])


def _label(pair: Pair, events: list[tuple[int, Event]], notation: Notation) -> str:
    """Return an arrow's label: its rates if they are short, or else its events' numbers."""
    rates = [_per_person(event, pair[0]) for _, event in events]
    text = " + ".join(map(str, rates))
    # Rules with subscripts may be for different cells, so their rates do not add up.
    are_apart = len(events) > 1 and any("[" in event.move for _, event in events)
    if None not in rates and not are_apart and notation.length(text) <= _LONGEST_LABEL:
        return text
    return f"[{', '.join([str(number) for number, _ in events[:4]] + ['…'] * (len(events) > 4))}]"


def _per_person(event: Event, source: str | None) -> Expr | None:
    """Return the per-capita rate (total rate for an arrival), or None if there is no simple one."""
    if event.wait or not _is_simple(event):
        return None
    if source is None:
        return event.rate
    above, below = factors(event.rate)
    cell = name(next(key for key, step in event.change.items() if step < 0))
    if cell not in above:
        return None
    above.remove(cell)
    return product(above) / product(below)


def _boxes(
    names: list[str], notation: Notation, links: list[tuple[str, str]], letters: dict[Pair, int]
) -> dict[str, Box]:
    """Place the boxes, with gaps between columns wide enough for the labels."""
    places = cells(names, links)
    longest = min(max(map(notation.length, places)), _LONGEST_NAME)
    size = complex(max(48, 14 + _NAME_LETTER * longest), 38 if letters else 28)
    steps = [size.real + (52 if letters else 40)] * len(places)
    for (a, b), count in letters.items():
        columns = sorted(places[key][0] for key in (a, b) if key)
        if len(columns) == 1:
            for k in (max(columns[0] - 1, 0), columns[0]):
                steps[k] = max(steps[k], _LETTER * count + 12)
        elif columns[1] - columns[0] == 1:
            steps[columns[0]] = max(steps[columns[0]], size.real + _LETTER * count + 24)
    pitch = 165 if letters else 56
    return {
        key: Box(complex(sum(steps[:column]), pitch * row), size)
        for key, (column, row) in places.items()
    }


def _external_arrow(box: Box, is_exit: bool) -> tuple[Curve, complex]:
    """Return the short vertical arrow of an exit or an arrival, and the position of its label."""
    down = 1j if is_exit else -1j
    near = box.centre + down * box.size.imag / 2
    far = near + down * _STUB
    return straight(near, far) if is_exit else straight(far, near), far + down * 11


def _label_position(curve: Curve) -> complex:
    """Return a point beside the middle of an arrow, on the outside of its bend."""
    middle = curve.at(0.5)
    return middle + (11j if middle.imag > (curve.start + curve.end).imag / 2 + 1 else -10j)


def _view_box(nodes: list[Node], arrows: list[Arrow]) -> tuple[int, int, int, int]:
    points = [node.box.centre + side * node.box.size / 2 for node in nodes for side in (-1, 1)]
    for arrow in arrows:
        points += [arrow.curve.at(k / 8) for k in range(9)]
        points += [arrow.at + s * complex(_LETTER * arrow.letters / 2, 8) for s in (-1, 1)]
    xs, ys = [point.real for point in points], [point.imag for point in points]
    left, top = int(min(xs)) - 10, int(min(ys)) - 8
    return left, top, int(max(xs)) + 10 - left, int(max(ys)) + 8 - top
