"""From [equations] to events that have exactly those equations as their ODE."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hivstoch.errors import InputError
from hivstoch.model import limits, matching
from hivstoch.model.evaluate import evaluate
from hivstoch.model.expr import ZERO, Expr, call, name, num, substitute, total
from hivstoch.model.matching import Ledger
from hivstoch.model.parts import Event, Side, move_text
from hivstoch.model.terms import Algebra, Term, as_expr


def derive_events(
    equations: Mapping[str, Expr],
    definitions: Mapping[str, Expr],
    expansions: Mapping[str, Expr],
    values: Mapping[str, float],
) -> tuple[list[Event], list[str]]:
    """The events, one for each move, and a note for each choice between two readings."""
    ledger = Ledger(Algebra(equations, definitions, expansions, values), equations)
    if len(ledger.open) > limits.EQUATION_TERMS:
        raise InputError(f"have more than the limit of {limits.EQUATION_TERMS:,} terms.")
    if not all(0 < entry.size < np.inf for entry in ledger.open):
        raise InputError("hold numbers whose product is too large or too small to represent.")
    matching.net_reductions(ledger)
    matching.match_equal_terms(ledger)
    matching.match_shares(ledger)
    matching.match_multiplied_out(ledger)
    if _open_net_terms(ledger):
        matching.match_equal_terms(ledger)
        matching.match_shares(ledger)
    _book_arrivals_and_exits(ledger)
    _settle_signs(ledger)
    order = {key: position for position, key in enumerate(equations)}

    def rank(move: tuple[Side, Side]) -> tuple[int, int, int]:
        takes, gives = ([order[key] for key, _ in side] for side in move)
        return (takes or gives)[0], bool(takes), gives[0] if gives else len(order)

    events = [
        Event(move_text(*move), *move, ledger.algebra.written(ledger.flows[move]))
        for move in sorted(ledger.flows, key=rank)
        if ledger.flows[move]
    ]
    return events, list(ledger.notes)


def _open_net_terms(ledger: Ledger) -> bool:
    """With no partner, (b - d)*I and r*X*(1 - X/K) are a gain and a loss. (1 - p)*I is not."""
    algebra, changed = ledger.algebra, False
    for entry in list(ledger.open):
        terms = [entry.term]
        for atom, power in entry.term.powers.items():
            inside = algebra.brackets.get(atom)
            if inside is None or power != 1:
                continue
            is_own = name(entry.compartment) in entry.term.powers and "t" not in atom.names
            if algebra.counts_people(atom) or (is_own and _is_net_rate(inside)):
                terms = algebra.multiply([term / Term(1.0, {atom: 1}) for term in terms], inside)
        if len(terms) > 1:
            ledger.note(
                f"Read {ledger.text(entry.term)} in the equation of {entry.compartment} as a "
                "gain and a loss",
                "one event at the net rate, with less variance",
            )
            ledger.replace([entry], entry.compartment, terms)
            changed = True
    return changed


def _is_net_rate(inside: list[Term]) -> bool:
    """b - d, but neither 1 - p nor mu - p*mu."""
    gains = [term for term in inside if term.number > 0]
    losses = [term for term in inside if term.number < 0]
    is_reduction = all(any(gain.key < loss.key for gain in gains) for loss in losses)
    return all(term.powers for term in inside) and not is_reduction


def _book_arrivals_and_exits(ledger: Ledger) -> None:
    for people, entries in ledger.by_people().items():
        exits = [entry for entry in entries if entry.term.number < 0 and people]
        for entry in entries:
            side = ((entry.compartment, 1),)
            if entry.term.number < 0:
                ledger.book(side, (), entry.term)
                continue
            ledger.book((), side, entry.term)
            if other := next((e for e in exits if e.compartment != entry.compartment), None):
                ledger.note(
                    f"Read {ledger.text(entry.term)} as an arrival in {entry.compartment}",
                    f"a move {other.compartment} -> {entry.compartment}",
                )


def _settle_signs(ledger: Ledger) -> None:
    """A term such as a*sin(t) joins the flow it modulates, or else runs in both directions."""
    algebra = ledger.algebra
    loose = [(m, t) for m, terms in ledger.flows.items() for t in terms if algebra.changes_sign(t)]
    for move, term in loose:
        ledger.flows[move].remove(term)
    steady = {(move, algebra.people(t)) for move, terms in ledger.flows.items() for t in terms}
    for move, term in loose:
        back = move[::-1]
        if (move, algebra.people(term)) in steady:
            ledger.flows[move].append(term)
        elif (back, algebra.people(term)) in steady:
            ledger.flows[back].append(-term)
        else:
            for way, signed in ((move, term), (back, -term)):
                rate = call("max", ZERO, as_expr(signed, algebra.spelling))
                ledger.flows[way].append(Term(1.0, {rate: 1}))
            ledger.note(
                f"Read {ledger.text(term)}, which can change sign, as running both ways",
                "a one-way event",
            )


def drift(events: Sequence[Event], compartments: Sequence[str]) -> dict[str, Expr]:
    """The ODE that `events` imply."""
    terms: dict[str, list[Expr]] = {key: [] for key in compartments}
    for event in events:
        rate = event.rate
        if event.wait:
            rate = name(event.takes[0][0]) / event.wait.mean
        for key, step in event.change.items():
            terms[key].append(num(abs(step)) * rate if step > 0 else -(num(-step) * rate))
    return {key: total(parts) for key, parts in terms.items()}


def disagreements(
    equations: Mapping[str, Expr],
    events: Sequence[Event],
    expansions: Mapping[str, Expr],
    values: Mapping[str, float],
) -> Iterator[tuple[str, str]]:
    """The equations that the events do not add up to, tried at states and times of all sizes."""
    random = np.random.default_rng(0)
    points = {key: (value or 0.5) * random.uniform(0.5, 1, 32) for key, value in values.items()}
    points |= {key: 10 ** random.uniform(0, 6, 32) for key in equations}
    points["t"] = values["t"] + 10 ** random.uniform(-2, 3, 32)
    for key, implied in drift(events, list(equations)).items():
        typed = evaluate(substitute(equations[key], expansions), points)
        flat = substitute(implied, expansions)
        parts = [evaluate(part, points) for part in (flat.args if flat.op == "+" else [flat])]
        with np.errstate(invalid="ignore"):
            differs = np.any(np.abs(typed - sum(parts)) > 1e-9 * sum(map(np.abs, parts)))
        if differs:
            yield key, f"does not agree with [events], which give: {str(implied)[:300]}"
