"""An equation multiplied out into signed terms, the raw material of events."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from hivstoch import limits
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.tree import ZERO, Expr, call, num, product, substitute, total

Key = frozenset[tuple[Expr, int]]
_SIGNED = ("sin", "cos", "tanh", "log")


@dataclass(frozen=True, eq=False)
class Term:
    """A number times whole powers of atoms: names, function calls and brackets kept whole."""

    number: float
    powers: Mapping[Expr, int] = field(default_factory=dict)
    spread: bool = False  # it came from multiplying out a sum of compartments, as in mu*N

    @cached_property
    def key(self) -> Key:
        return frozenset(self.powers.items())

    def sized(self, number: float) -> "Term":
        return replace(self, number=number)

    def __neg__(self) -> "Term":
        return self.sized(-self.number)

    def __mul__(self, other: "Term") -> "Term":
        powers = dict(self.powers)
        for atom, power in other.powers.items():
            powers[atom] = powers.get(atom, 0) + power
        kept = {atom: power for atom, power in powers.items() if power}
        return Term(self.number * other.number, kept, self.spread or other.spread)

    def __truediv__(self, other: "Term") -> "Term":
        inverse = self * Term(1.0, {atom: -power for atom, power in other.powers.items()})
        return inverse.sized(self.number / other.number)


def as_expr(term: Term, spelling: Mapping[Expr, Expr] | None = None) -> Expr:
    def side(sign: int) -> list[Expr]:
        atoms = [(atom, power * sign) for atom, power in term.powers.items() if power * sign > 0]
        return [(spelling or {}).get(atom, atom) ** power for atom, power in atoms]

    size = product([num(float(f"{abs(term.number):.15g}")), *side(1)]) / product(side(-1))
    return -size if term.number < 0 else size


def collect(terms: Iterable[Term]) -> list[Term]:
    """Like terms added up, without those that cancel."""
    groups = defaultdict(list)
    for term in terms:
        groups[term.key].append(term)
    sums = ((like, math.fsum(term.number for term in like)) for like in groups.values())
    return [like[0].sized(n) for like, n in sums if abs(n) > 1e-12 * abs(like[0].number)]


def common_factor(terms: list[Term]) -> Term:
    common = frozenset.intersection(*(term.key for term in terms))
    return Term(1.0, {a: p for a, p in terms[0].powers.items() if (a, p) in common})


@lru_cache(maxsize=65536)
def _canonical(node: Expr) -> Expr:
    """`node` with sums and products in one fixed order, so that S + I is I + S."""
    if not node.args:
        return node
    args = [_canonical(arg) for arg in node.args]
    if node.op in ("+", "*", "min", "max"):
        args = [inner for arg in args for inner in (arg.args if arg.op == node.op else [arg])]
        args.sort(key=str)
    return call(node.op, *args)


class Algebra:
    """Multiplies expressions out, and knows which atoms count people."""

    def __init__(
        self,
        compartments: Iterable[str],
        definitions: Mapping[str, Expr],
        expansions: Mapping[str, Expr],
        values: Mapping[str, float],
    ) -> None:
        self.compartments = frozenset(compartments)
        self.definitions, self.expansions, self.values = definitions, expansions, values
        self.spelling: dict[Expr, Expr] = {}  # an atom as the user first typed it
        self.brackets: dict[Expr, list[Term]] = {}  # the terms inside a bracket kept whole
        self.negative: dict[Expr, list[Term]] = {}  # those that came out negative, as typed
        self._work = 0

    def counts_people(self, atom: Expr) -> bool:
        return not self.compartments.isdisjoint(atom.names)

    def people(self, term: Term) -> Key:
        """The part of a term that depends on the state."""
        return frozenset(item for item in term.powers.items() if self.counts_people(item[0]))

    def value(self, term: Term) -> float:
        """The term's value at the start."""
        return constant(as_expr(term), self.values)

    def changes_sign(self, term: Term) -> bool:
        return any(atom.op in _SIGNED and self._varies(atom) for atom in term.powers)

    def _varies(self, atom: Expr) -> bool:
        return "t" in atom.names or self.counts_people(atom)

    def expand(self, node: Expr, *, fully: bool = False) -> list[Term]:
        """The terms of `node`. Differences that act as coefficients stay whole, unless `fully`."""
        op, args = node.op, node.args
        if not node.names and op != "+":
            return [Term(value)] if (value := constant(node, {})) else []
        if node.id in self.definitions:
            return self.expand(self.definitions[node.id], fully=fully)
        if fully and node.id in self.expansions:
            return self.expand(self.expansions[node.id], fully=fully)
        if op == "neg":
            return [-term for term in self._factor(args[0], fully)]
        if op == "+":
            return [term for arg in args for term in self.expand(arg, fully=fully)]
        if op == "*":
            result = [Term(1.0)]
            for arg in args:
                result = self.multiply(result, self._factor(arg, fully))
            return result
        if op == "/":
            divisor = self._single(args[1])
            return [term / divisor for term in self._factor(args[0], fully)]
        if op == "^" and args[1].op == "num" and args[1].value in range(1, 9):
            base, power = self._single(args[0]), Term(1.0)
            for _ in range(int(args[1].value)):
                power *= base
            return [power]
        if op == "if" and (branches := self._branches(*args)):
            return branches
        return [self._atom(node)]

    def multiply(self, left: list[Term], right: list[Term]) -> list[Term]:
        self._work += (len(left) - 1) * len(right) + len(right) - 1
        if self._work > limits.EQUATION_TERMS * 4 or len(left) * len(right) > limits.EQUATION_TERMS:
            raise InputError(
                f"multiply out to more than the limit of {limits.EQUATION_TERMS:,} terms. "
                "Write the model as [events] instead."
            )
        return [a * b for a in left for b in right]

    def bracket(self, parts: list[Term]) -> Term:
        """One term for a sum of `parts`, signed so that the bracket is positive at the start."""
        ordered = sorted(parts, key=lambda p: (bool(self.people(p)), len(p.powers), _order(p)))
        size = constant(total(map(as_expr, parts)), self.values)
        is_timed = any("t" in atom.names for part in parts for atom in part.powers)
        lead = parts[0] if is_timed and ordered[0].powers else ordered[0]
        sign = -1.0 if (size if size and math.isfinite(size) else lead.number) < 0 else 1.0
        inside = sorted((p.sized(p.number * sign) for p in parts), key=lambda p: p.number < 0)
        atom = _canonical(total(as_expr(p.sized(p.number * sign)) for p in ordered))
        self.spelling.setdefault(atom, total(as_expr(part, self.spelling) for part in inside))
        self.brackets.setdefault(atom, inside)
        if size < 0 and not any(part.number < 0 and not part.powers for part in parts):
            self.negative[atom] = parts  # but p - 1 is only another way to write -(1 - p)
        return Term(sign, {atom: 1})

    def _factor(self, node: Expr, fully: bool) -> list[Term]:
        """The terms of one factor of a product."""
        if not node.names:
            return [Term(value)] if (value := constant(node, {})) else []
        parts = self.expand(node, fully=fully)
        if len({(part.key, part.number < 0) for part in parts}) > len({p.key for p in parts}):
            parts = collect(parts)  # N - I, where N holds I
        if len(parts) < 2:
            return parts
        if self._stays_whole(parts, fully):
            return [self.bracket(parts)]
        spread = len({self.people(part) for part in parts}) > 1
        return [replace(part, spread=part.spread or spread) for part in parts]

    def _stays_whole(self, parts: list[Term], fully: bool) -> bool:
        """1 - p and K - T may be coefficients. B - A, with people on both sides, is a net flow."""
        is_difference = len({part.number < 0 for part in parts}) == 2
        if any(self.people(part) for part in parts):
            return is_difference and not fully and not all(map(self.people, parts))
        if any("t" in atom.names for part in parts for atom in part.powers):
            return is_difference or any(map(self.changes_sign, parts))
        return is_difference and not fully

    def _single(self, node: Expr) -> Term:
        parts = self.expand(node)
        return parts[0] if len(parts) == 1 and parts[0].number else self._atom(node)

    def _atom(self, node: Expr) -> Term:
        written_out = {k: self.expansions[k] for k in node.names if k in self.definitions}
        atom = _canonical(substitute(node, written_out))
        # A negative log(1 - p), or a negative r = "b - d", belongs to the sign of its term.
        may_be_negative = atom.op in _SIGNED or atom.id in self.expansions
        if may_be_negative and not self._varies(atom) and constant(atom, self.values) < 0:
            return Term(-1.0, {-atom: 1})
        self.spelling.setdefault(atom, node)
        return Term(1.0, {atom: 1})

    def _branches(self, test: Expr, yes: Expr, no: Expr) -> list[Term]:
        """An if() that subtracts or adds in a branch, as one if() for each of its terms."""
        sides = [self.expand(yes), self.expand(no)]
        parts = [part for side in sides for part in side]
        has_sum = any(len(side) > 1 for side in sides) and any(map(self.people, parts))
        if not has_sum and all(part.number > 0 for part in parts):
            return []
        found = []
        for position, side in enumerate(sides):
            for part in side:
                values = [ZERO, ZERO]
                values[position] = as_expr(part.sized(abs(part.number)), self.spelling)
                whole = self._atom(call("if", test, *values))
                found.append(whole if part.number > 0 else -whole)
        return found

    def written(self, terms: list[Term]) -> Expr:
        """The sum of `terms`, with shared factors taken out and parameters first."""
        shared = common_factor(terms)
        if len(terms) == 1:
            shared = shared.sized(terms[0].number)
        inner = total(as_expr(term / shared, self.spelling) for term in terms)
        people = Term(1.0, {a: p for a, p in shared.powers.items() if self.counts_people(a)})
        return as_expr(shared / people * Term(1.0, {inner: 1}) * people, self.spelling)


def _order(term: Term) -> list[tuple[str, int]]:
    return sorted((str(atom), power) for atom, power in term.powers.items())
