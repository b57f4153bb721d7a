"""Models in which one state is a total that includes others, such as N and I.

Their events are found in the compartments that the total implies, here I and N - I, so that one
death lowers both N and I.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hivstoch.expressions.tree import Expr, name, total
from hivstoch.model.derivation.algebra import Algebra, Structure
from hivstoch.model.derivation.flows import Flow
from hivstoch.model.derivation.term_table import TermTable
from hivstoch.model.derivation.terms import Term
from hivstoch.model.elements import Side


@dataclass(frozen=True)
class Total:
    key: str
    members: tuple[str, ...]

    @property
    def rest(self) -> str:
        """The name of the implied compartment: those in the total who are in no member."""
        return f"({' - '.join([self.key, *self.members])})"

    @property
    def difference(self) -> Expr:
        return total([name(self.key), *(-name(member) for member in self.members)])

    def implied(self, structure: Structure) -> Structure:
        """The structure with the rest in place of the total, which becomes a definition."""
        equations = dict(structure.equations)
        summands = [*_summands(equations.pop(self.key))]
        summands += [-part for key in self.members for part in _summands(equations[key])]
        whole = total(map(name, [self.rest, *self.members]))
        return replace(
            structure,
            equations=(*equations.items(), (self.rest, total(summands))),
            definitions=((self.key, whole), *structure.definitions),
        )

    def restored(self, reactants: Side, products: Side) -> tuple[Side, Side]:
        """A move among the implied compartments, as a change in the file's own."""
        inside = {self.rest, *self.members}
        lost, gained = (
            sum(n for key, n in side if key in inside) for side in (reactants, products)
        )
        before, after = (Counter(dict(side)) for side in (reactants, products))
        (before if lost > gained else after)[self.key] += abs(gained - lost)
        del before[self.rest], after[self.rest]
        return tuple((+before).items()), tuple((+after).items())


def _summands(tree: Expr) -> tuple[Expr, ...]:
    return tree.args if tree.op == "+" else (tree,)


def candidates(table: TermTable) -> Iterator[tuple[Total, ...]]:
    """Totals to try together: first one for every group at once, then each by itself."""
    ways = list(_ways(table))
    for rank in sorted({rank for rank, _ in ways}):
        together = tuple(each for other, each in ways if other == rank)
        keys = [key for each in together for key in (each.key, *each.members)]
        if len(together) > 1 and len(keys) == len(set(keys)):
            yield together
    yield from ((each,) for _, each in ways)


def _ways(table: TermTable) -> Iterator[tuple[int, Total]]:
    """The states that may be totals, each with what it would include, ranked from the likeliest.

    A total loses people at a rate that belongs to a member, has members subtracted from it, or
    divides them and starts as their sum.
    """
    algebra = table.algebra
    hints: dict[str, set[str]] = defaultdict(set)
    divided: dict[str, set[str]] = defaultdict(set)
    equations: dict[str, list[Term]] = defaultdict(list)
    for entry in (entry for family in table.entries() for entry in family):
        shape = algebra.shape(entry.term)
        counted = {a.id: p for a, p in shape.powers.items() if a.id in algebra.compartments}
        for key in (key for key, power in counted.items() if power < 0):
            divided[key] |= counted.keys() & algebra.structure.infected or counted.keys()
        if entry.term.number < 0 and len(shape.powers) == len(counted) == 1:
            hints[entry.compartment] |= counted.keys()
        brackets = [atom for atom in shape.powers if atom in algebra.brackets]
        parts = algebra.opened(entry.term, brackets[0]) if brackets else [entry.term]
        equations[entry.compartment] += parts
    subtracted: dict[str, set[str]] = defaultdict(set)
    for terms in equations.values():
        for whole, some in _differences(terms, algebra).items():
            subtracted[whole] |= some
    moves = {(f.reactants, f.products) for f in table.flows if not f.doubt}
    linked = _linked(table.flows, table)
    order = [key for key, _ in algebra.structure.equations]
    for key in order:
        named = (hints[key] | subtracted[key]) - {key}
        near = (
            frozenset(linked.get(k, [k])) - {key} for k in sorted(named or divided[key] - {key})
        )
        groups = list(dict.fromkeys(near))
        ways = [frozenset().union(*groups), frozenset(subtracted[key]), frozenset(named)]
        for rank, members in enumerate([*ways, *groups[:4]]):
            if not members or any((((key, 1),), ((member, 1),)) in moves for member in members):
                continue  # no one moves from a total to a part of it
            found = Total(key, tuple(other for other in order if other in members))
            gap = found.difference
            if named or (algebra.positive_at_start(gap) and algebra.positive_at_start(-gap)):
                yield rank, found


def _differences(terms: list[Term], algebra: Algebra) -> dict[str, set[str]]:
    """For each N, every I such that each f*N comes with a -f*I, where f counts people too."""
    found: dict[str, set[str]] = {}
    losses = defaultdict(list)
    for term in (term for term in terms if term.number < 0):
        losses[algebra.coefficient(term).key, term.size].append(term)
    for gain in (term for term in terms if term.number > 0):
        parts = defaultdict(set)
        for loss in losses[algebra.coefficient(gain).key, gain.size]:
            ratio = {power: atom.id for atom, power in (loss / gain).powers.items()}
            is_linear = list(algebra.shape(loss).powers.values()) == [1]
            is_plain = (
                len((loss / gain).powers) == 2 and set(ratio.values()) <= algebra.compartments
            )
            if ratio.keys() == {1, -1} and is_plain and not is_linear:
                parts[ratio[-1]].add(ratio[1])
        found |= {whole: some & found.get(whole, some) for whole, some in parts.items()}
    return found


def _linked(flows: list[Flow], table: TermTable) -> dict[str, set[str]]:
    """For each compartment that people move to or from, all that they can reach or come from."""
    groups: dict[str, set[str]] = {}
    for flow in flows:
        if flow.reactants and flow.products and not table.is_unstoppable(flow):
            keys = [key for key, _ in flow.reactants + flow.products[:1]]
            merged = set(keys).union(*(groups.get(key, ()) for key in keys))
            groups |= dict.fromkeys(merged, merged)
    return groups
