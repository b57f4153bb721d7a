"""Reads what leaves a compartment of pairs. Where more singles come out than pairs end, the
excess is pairs that part; the rest is read as in any other family."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from hivstoch.model.derivation.algebra import Algebra
from hivstoch.model.derivation.doubts import Doubt
from hivstoch.model.derivation.flows import Entry, Flow
from hivstoch.model.derivation.terms import ROUNDING, Key, Term, collect
from hivstoch.model.elements import Side


def with_joinings(flows: list[Flow], moves: Collection[tuple[Side, Side]]) -> list[Flow]:
    """Where `moves` has P -> 2 X, a move X -> P and an equal exit from X are 2 X -> P."""
    found = list(flows)
    for move in (flow for flow in flows if len(flow.reactants) == 1):
        two = ((move.reactants[0][0], 2),)
        if move.reactants != two and (move.products, two) in moves:
            exits = (f for f in found if f.reactants == move.reactants and not f.products)
            if other := next((f for f in exits if f.term.equals(move.term)), None):
                found = [flow for flow in found if flow is not move and flow is not other]
                found.append(Flow(two, move.products, move.term, Doubt.JOINT))
    return found


def partings(
    algebra: Algebra, entries: list[Entry], pair: str, singles: Collection[str]
) -> tuple[list[Flow], list[Entry]]:
    """The flows that are settled here, and the entries that are left to match."""
    like: dict[Key, list[Entry]] = defaultdict(list)
    for entry in entries:
        for part in algebra.polynomial([entry.term]):
            like[part.key].append(Entry(entry.compartment, part * algebra.shape(entry.term)))
    flows, left = [], []
    for some in like.values():
        if flow := _parting(some, pair, singles):
            flows.append(flow)
            some.append(Entry(pair, flow.term))
            some += [Entry(key, flow.term * Term(-count)) for key, count in flow.products]
        for key in dict.fromkeys(entry.compartment for entry in some):
            left += [Entry(key, t) for t in collect(e.term for e in some if e.compartment == key)]
    return ([*flows, *_departures(algebra, entries)], left) if flows else ([], entries)


def _parting(like: list[Entry], pair: str, singles: Collection[str]) -> Flow | None:
    gained: dict[str, float] = defaultdict(float)
    ended = 0.0  # the pairs that are lost, and turn into no other kind of pair
    for entry in like:
        if entry.compartment in singles:
            gained[entry.compartment] += entry.term.number
        else:
            ended -= entry.term.number
    excess = sum(gained.values()) - ended
    if len(gained) not in (1, 2) or excess <= ROUNDING * ended:
        return None
    if excess > min(ended, *gained.values()) * (1 + 1e3 * ROUNDING):
        return None
    products = tuple((key, 2 // len(gained)) for key in gained)
    term = next(entry.term for entry in like if entry.compartment in singles)
    return Flow(((pair, 1),), products, term.sized(excess), Doubt.JOINT)


def _departures(algebra: Algebra, entries: Iterable[Entry]) -> Iterator[Flow]:
    """What each term adds to its formula, if an abbreviation in it has been given another value."""
    for entry in (entry for entry in entries if algebra.is_loose([entry.term])):
        formula = (-term for term in algebra.polynomial([entry.term]))
        if parts := algebra.polynomial([entry.term, *formula], tied=False):
            term, side = algebra.bracket(parts) * algebra.shape(entry.term), (entry.compartment, 1)
            yield Flow((), (side,), term) if term.number > 0 else Flow((side,), (), -term)
