"""The terms of the equations that are not yet accounted for, and the flows booked so far."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from hivstoch.expressions.tree import Expr
from hivstoch.model.derivation.monomials import Algebra, Key, Term, as_expr
from hivstoch.model.elements import Side

ROUNDING = 1e-12


@dataclass(eq=False)
class Entry:
    """A term of one compartment's equation that no flow accounts for yet."""

    compartment: str
    term: Term

    @property
    def size(self) -> float:
        return abs(self.term.number)


class TermTable:
    def __init__(self, algebra: Algebra, equations: Mapping[str, Expr]) -> None:
        self.algebra = algebra
        self.open: dict[Entry, None] = {}
        self.typed: list[tuple[Expr, list[Term]]] = []  # each summand that is several terms
        for key, tree in equations.items():
            for summand in tree.args if tree.op == "+" else [tree]:
                terms = algebra.expand(summand)
                self.replace([], key, terms)
                if len(terms) > 1:
                    self.typed.append(
                        (-summand, [-t for t in terms]) if summand.op == "neg" else (summand, terms)
                    )
        read = {used for entry in self.open for atom in entry.term.powers for used in atom.names}
        self.unread = set(equations) - read  # dead ends, or running totals such as cumulative cases
        self.flows: dict[tuple[Side, Side], list[Term]] = defaultdict(list)
        self.notes: dict[str, None] = {}

    def book(self, reactants: Side, products: Side, term: Term) -> None:
        if reactants != products:
            self.flows[reactants, products].append(term.sized(abs(term.number)))

    def move(self, source: str, target: str, term: Term, also: Side = ()) -> None:
        self.book(((source, 1),), ((target, 1), *also), term)
        people = self.algebra.people(term)
        if people and source != target and not any(source in atom.names for atom, _ in people):
            self.note(
                f"Read {self.text(term)} as a move {source} -> {target}, though it does not "
                f"depend on {source}",
                f"arrivals that go to {target} in place of {source}",
            )

    def replace(
        self, old: Iterable[Entry], compartment: str = "", new: Iterable[Term] = ()
    ) -> None:
        for entry in old:
            del self.open[entry]
        self.open.update((Entry(compartment, term), None) for term in new)

    def use(self, entry: Entry, amount: float) -> None:
        """Take `amount` off an entry's number, and close the entry when nothing is left."""
        left = entry.size - amount
        if left <= ROUNDING * entry.size:
            del self.open[entry]
            left = 0.0
        entry.term = entry.term.sized(math.copysign(left, entry.term.number))

    def note(self, taken: str, other: str) -> None:
        self.notes[f"{taken}. It could also be {other}; to choose, write the [events]."] = None

    def text(self, term: Term) -> str:
        return str(as_expr(term.sized(abs(term.number)), self.algebra.spelling))

    def by_people(self) -> dict[Key, list[Entry]]:
        groups = defaultdict(list)
        for entry in self.open:
            groups[self.algebra.people(entry.term)].append(entry)
        return groups
