"""An equation as a list of signed terms, the raw material of events."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from hivstoch.expressions.tree import LOGICAL, ZERO, Expr, call, num, product, total

Key = frozenset[tuple[Expr, int]]
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Term:
    """A number times whole powers of atoms: names, function calls and brackets kept whole."""

    number: float
    powers: Mapping[Expr, int] = field(default_factory=dict)
    origin: Expr = ZERO  # the summand, as typed and without its sign, that it is part of

    @cached_property
    def key(self) -> Key:
        """What like terms have in common."""
        return frozenset(self.powers.items())

    @property
    def size(self) -> float:
        return abs(self.number)

    def sized(self, number: float) -> "Term":
        return replace(self, number=number)

    def __neg__(self) -> "Term":
        return self.sized(-self.number)

    def __abs__(self) -> "Term":
        return self.sized(self.size)

    def __mul__(self, other: "Term") -> "Term":
        powers = dict(self.powers)
        for atom, power in other.powers.items():
            powers[atom] = powers.get(atom, 0) + power
        kept = {atom: power for atom, power in powers.items() if power}
        return Term(self.number * other.number, kept, self.origin)

    def __truediv__(self, other: "Term") -> "Term":
        return self * Term(1 / other.number, {a: -power for a, power in other.powers.items()})

    def equals(self, other: "Term") -> bool:
        """Whether the two are the same but for their signs."""
        return self.key == other.key and math.isclose(self.size, other.size, rel_tol=ROUNDING)

    def has_factors_of(self, other: "Term") -> bool:
        return all(self.powers.get(atom, 0) / power >= 1 for atom, power in other.powers.items())

    def as_expr(self) -> Expr:
        """A condition among its atoms guards the rest, as the `if` that it came from did."""
        guards = [atom for atom, power in self.powers.items() if atom.op in LOGICAL and power > 0]
        above, below = (
            [a ** (p * sign) for a, p in self.powers.items() if p * sign > 0 and a not in guards]
            for sign in (1, -1)
        )
        size = product([num(float(f"{self.size:.15g}")), *above]) / product(below)
        for guard in guards:
            size = call("if", guard, size, ZERO)
        return -size if self.number < 0 else size


def as_sum(terms: Iterable[Term]) -> Expr:
    return total(term.as_expr() for term in sorted(terms, key=lambda term: term.number < 0))


def collect(terms: Iterable[Term]) -> list[Term]:
    """Like terms added up, without those that cancel."""
    groups = defaultdict(list)
    for term in terms:
        groups[term.key].append(term)
    sums = ((like, math.fsum(term.number for term in like)) for like in groups.values())
    return [
        like[0].sized(tidy(n) if has_both_signs(like) else n)
        for like, n in sums
        if abs(n) > ROUNDING * like[0].size
    ]


def tidy(difference: float) -> float:
    """Without the digits that a subtraction has spoilt, so that 4.1 - 4 is 0.1."""
    return float(f"{difference:.12g}")


def common_factor(terms: Sequence[Term]) -> Term:
    """The atoms that all the terms have, and their number if it is the same in all."""
    common = {}
    for atom, power in terms[0].powers.items():
        powers = [term.powers.get(atom, 0) for term in terms]
        if all(other * power > 0 for other in powers):
            common[atom] = min(powers, key=abs)
    is_shared = all(term.size == terms[0].size for term in terms)
    return Term(terms[0].size if is_shared else 1.0, common, terms[0].origin)


def has_both_signs(terms: Iterable[Term]) -> bool:
    return len({term.number < 0 for term in terms}) == 2


def is_share_of(part: Term, whole: Term) -> bool:
    """p*a is a share of a, and p*0.5 of 0.5. But b is no share of 1 or of 0.5."""
    is_related = bool(whole.powers) or (part.size == whole.size != 1)
    return is_related and part.key != whole.key and part.has_factors_of(whole)


def is_net(terms: Sequence[Term]) -> bool:
    """Whether a sum has a loss that is no share of a gain: b - d has, and 1 - p has not."""
    gains = [term for term in terms if term.number > 0]
    return not all(any(t.has_factors_of(gain) for gain in gains) for t in terms if t.number < 0)
