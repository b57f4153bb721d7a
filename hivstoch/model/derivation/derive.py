"""From [equations] to events that have exactly those equations as their ODE."""

from collections.abc import Callable, Collection, Mapping
from functools import partial

import numpy as np

from hivstoch import limits
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.tree import ZERO, Expr, call, name, total
from hivstoch.model.derivation import matching
from hivstoch.model.derivation.conservation import restore_balance
from hivstoch.model.derivation.monomials import Algebra, Term, as_expr, collect
from hivstoch.model.derivation.term_table import Entry, TermTable
from hivstoch.model.elements import Event, Side, move_text
from hivstoch.model.mean_field import disagreements


def derive_events(
    equations: Mapping[str, Expr],
    definitions: Mapping[str, Expr],
    expansions: Mapping[str, Expr],
    values: Mapping[str, float],
    infected: Collection[str],
) -> tuple[list[Event], list[str]]:
    """The events, one for each move, and a note for each choice between two readings.

    Few values bear on the reading, so the last one is used again while those stay the same. A
    sweep then derives its events once.
    """
    global _last
    model = [list(part.items()) for part in (equations, definitions, expansions)], list(infected)
    known, consulted, reading = _last
    if model != known or any(values.get(key) != value for key, value in consulted.items()):
        watched = _Consulted(values)
        reading = _derived(
            Algebra(equations, definitions, expansions, watched), equations, infected
        )
        for key, _ in disagreements(equations, reading[0], expansions, values):
            raise InputError(
                f"could not be turned into events that give back {key}'s. Write the [events]."
            )
        _last = model, watched, reading
    return list(reading[0]), list(reading[1])


class _Consulted(dict[str, float]):
    """Holds those of some values that have been looked up."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self._values = values

    def __missing__(self, key: str) -> float:
        return self.setdefault(key, self._values[key])


_last: tuple[object, Mapping[str, float], tuple[list[Event], list[str]]] = None, {}, ([], [])


def _derived(
    algebra: Algebra, equations: Mapping[str, Expr], infected: Collection[str]
) -> tuple[list[Event], list[str]]:
    ledger = TermTable(algebra, equations)
    if len(ledger.open) > limits.EQUATION_TERMS:
        raise InputError(f"have more than the limit of {limits.EQUATION_TERMS:,} terms.")
    if not all(0 < entry.size < np.inf for entry in ledger.open):
        raise InputError("hold numbers whose product is too large or too small to represent.")
    _open(ledger, _is_a_net_flow)
    matching.net_reductions(ledger)
    matching.match_counted_splits(ledger)
    matching.match_equal_terms(ledger)
    matching.match_shares(ledger)
    matching.match_multiplied_out(ledger)
    if _open(ledger, partial(_is_gain_and_loss, infected=infected)):
        matching.match_equal_terms(ledger)
        matching.match_shares(ledger)
    _attach_running_totals(ledger)
    _book_arrivals_and_exits(ledger)
    restore_balance(ledger)
    _check_brackets(ledger)
    _settle_signs(ledger)
    order = {key: position for position, key in enumerate(equations)}

    def rank(move: tuple[Side, Side]) -> tuple[int, int, int]:
        reactants, products = ([order[key] for key, _ in side] for side in move)
        return (reactants or products)[0], bool(reactants), products[0] if products else len(order)

    events = [
        Event(move_text(*move), *move, _written(ledger, ledger.flows[move]))
        for move in sorted(ledger.flows, key=rank)
        if ledger.flows[move]
    ]
    return events, list(ledger.notes)


def _open(ledger: TermTable, is_wanted: Callable[[Algebra, Entry, Expr], bool]) -> bool:
    """Multiply out the brackets that `is_wanted`. Gives whether there were any."""
    algebra, changed = ledger.algebra, False
    for entry in list(ledger.open):
        terms = [entry.term]
        for atom, power in entry.term.powers.items():
            if power == 1 and atom in algebra.brackets and is_wanted(algebra, entry, atom):
                rest = [term / Term(1.0, {atom: 1}) for term in terms]
                terms = algebra.multiply(rest, algebra.brackets[atom])
        if len(terms) > 1:
            ledger.note(
                f"Read {ledger.text(entry.term)} as a gain and a loss",
                "one event at the net rate, with less variance",
            )
            ledger.replace([entry], entry.compartment, terms)
            changed = True
    return changed


def _is_a_net_flow(algebra: Algebra, entry: Entry, atom: Expr) -> bool:
    """In k*(K - X) the bracket is the flow itself. In k*I*(K - X) it only scales one."""
    return algebra.people(entry.term) == {(atom, 1)}


def _is_gain_and_loss(
    algebra: Algebra, entry: Entry, atom: Expr, infected: Collection[str]
) -> bool:
    """With no partner, (b - d)*X and r*X*(1 - X/K) are births and deaths.

    Among the infected, b*I*(N - I) is instead infection, with the susceptible left implicit.
    """
    if name(entry.compartment) not in entry.term.powers:
        return False
    if not algebra.counts_people(atom):
        return "t" not in atom.names and _is_net_rate(algebra.brackets[atom])
    has_capacity = [part.number for part in algebra.brackets[atom] if not algebra.people(part)]
    return entry.term.number * has_capacity[0] > 0 and entry.compartment not in infected


def _is_net_rate(inside: list[Term]) -> bool:
    """b - d, but neither 1 - p nor mu - p*mu."""
    gains = [term for term in inside if term.number > 0]
    losses = [term for term in inside if term.number < 0]
    is_reduction = all(any(gain.key < loss.key for gain in gains) for loss in losses)
    return all(term.powers for term in inside) and not is_reduction


def _attach_running_totals(ledger: TermTable) -> None:
    """A gain that nothing reads, and that equals part of a move, counts that part."""
    for entry in [e for e in ledger.open if e.compartment in ledger.unread and e.term.number > 0]:
        same = (
            (move, term)
            for move, terms in ledger.flows.items()
            for term in terms
            if (term.key, term.number) == (entry.term.key, entry.size)
            and entry.compartment not in dict(move[1])
        )
        if entry.term.powers and (found := next(same, None)):
            (reactants, products), term = found
            ledger.flows[reactants, products].remove(term)
            ledger.book(reactants, (*products, (entry.compartment, 1)), term)
            ledger.replace([entry])
            ledger.note(
                f"Read {entry.compartment} as a running count of {move_text(reactants, products)}",
                "independent arrivals",
            )


def _book_arrivals_and_exits(ledger: TermTable) -> None:
    algebra = ledger.algebra
    for people, entries in ledger.by_people().items():
        if len(people) > 1:  # what is left of two opposed moves is no birth and death
            keys = dict.fromkeys(entry.compartment for entry in entries)
            entries = [
                Entry(k, t)
                for k in keys
                for t in collect(e.term for e in entries if e.compartment == k)
            ]
        exits = [entry for entry in entries if entry.term.number < 0 and people]
        for entry in entries:
            side, text = ((entry.compartment, 1),), ledger.text(entry.term)
            reactants, products = (side, ()) if entry.term.number < 0 else ((), side)
            ledger.book(reactants, products, entry.term)
            other = next((e for e in exits if e.compartment != entry.compartment), None)
            if entry.term.number > 0 and other:
                ledger.note(
                    f"Read {text} as an arrival in {entry.compartment}",
                    f"a move {other.compartment} -> {entry.compartment}",
                )
            if any(atom in algebra.brackets for atom, _ in people):
                ledger.note(f"Read {text} as one event", "a gain and a loss, with more variance")


def _check_brackets(ledger: TermTable) -> None:
    """A bracket that is negative as typed turns its flow round, which is seldom what was meant."""
    algebra = ledger.algebra
    for move, terms in ledger.flows.items():
        for atom in {
            atom: None for term in terms for atom in term.powers if atom in algebra.negative
        }:
            parts = algebra.negative[atom]
            typed = total(as_expr(part, algebra.spelling) for part in parts)
            value = constant(total(map(as_expr, parts)), algebra.values)
            fact = f"({typed}) is {value:.6g} at the start"
            if all(move) and any(part.number == 1 and not part.powers for part in parts):
                raise InputError(
                    f"{fact}, which gives {move_text(*move[::-1])} a negative rate. A share lies "
                    "between 0 and 1."
                )
            ledger.note(
                f"Since {fact}, its term runs the other way, as {move_text(*move)}",
                "a mistake in the values",
            )


def _written(ledger: TermTable, terms: list[Term]) -> Expr:
    """A flow's rate, in the user's own words where a whole summand of theirs went into it."""
    left, found = {(term.key, term.number): term for term in terms}, []
    if len(left) < max(len(terms), 2):
        return ledger.algebra.written(terms)
    for summand, parts in ledger.typed:
        if (parts[0].key, parts[0].number) in left:
            wanted = {(part.key, part.number) for part in parts}
            if len(wanted) == len(parts) and wanted <= left.keys():
                found.append(summand)
                left = {key: term for key, term in left.items() if key not in wanted}
    return total([*found, ledger.algebra.written(list(left.values())) if left else ZERO])


def _settle_signs(ledger: TermTable) -> None:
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
