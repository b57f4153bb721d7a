"""Rescales expressions for a population W times the size, with the same ODE for x/W.

Rates become W·f(x/W), the density-dependent scaling of Kurtz 1970, J. Appl. Probab. 7:49.
"""

from collections.abc import Collection

from hivstoch.expressions.rounding import ROUNDINGS
from hivstoch.expressions.tree import Expr, call, num, total


class Scaling:
    """Rewrites f(x) as f(x/W), where x is the compartments and W is `size`.

    It divides as late as possible, so that mass action stays mass action and (I1 + I2)/W > 100 is
    decided without rounding error. Without `rounding`, `people` drops floor and ceil.
    """

    def __init__(
        self, compartments: Collection[str], size: float, *, rounding: bool = True
    ) -> None:
        self._compartments, self._size, self._rounding = frozenset(compartments), size, rounding
        self.has_rounded_early = False  # whether `people` has had to leave a rounding unscaled
        self._done: dict[Expr, tuple[Expr, int]] = {}

    def value(self, tree: Expr) -> Expr:
        """Return f(x/W), for conditions and the values of parameters."""
        return self._times(tree, 0)

    def amount(self, tree: Expr) -> Expr:
        """Return W·f(x/W), for rates."""
        return self._times(tree, 1)

    def people(self, tree: Expr) -> Expr:
        """Return W·f(x/W) for a number of people, applying floor and ceil after the scaling."""
        op, args = tree.op, tree.args
        if not _rounds(tree) or (self._size == 1 and self._rounding):
            return self.amount(tree)
        if op in ROUNDINGS and (self._reads_counts(tree) or "t" not in tree.names):
            # The half in floor(x + 0.5) is half a person at any scale.
            terms = args[0].args if args[0].op == "+" else args
            halves = [term for term in terms if term in (num(0.5), num(-0.5))]
            inside = self.people(total(t for t in terms if t not in halves) if halves else args[0])
            return call(op, total([inside, *halves])) if self._rounding else inside
        if op in ("+", "neg", "abs", "min", "max"):
            return call(op, *map(self.people, args))
        if op == "if":
            return call(op, self.value(args[0]), *map(self.people, args[1:]))
        counted = [k for k, arg in enumerate(args) if self._reads_counts(arg)]
        counted = counted or [k for k, arg in enumerate(args) if _rounds(arg)]
        if (op == "*" and len(counted) == 1) or (op == "/" and counted == [0]):
            return call(op, *(self.people(a) if k in counted else a for k, a in enumerate(args)))
        self.has_rounded_early |= op in ROUNDINGS or len(counted) > 1
        return self.amount(tree)

    def is_free(self, tree: Expr) -> bool:
        """Return True only if `tree` is the same at every scale, as a ratio of counts is."""
        return self.value(tree) is tree

    def _reads_counts(self, node: Expr) -> bool:
        return not self._compartments.isdisjoint(node.names)

    def _times(self, tree: Expr, power: int) -> Expr:
        """Return W^power·f(x/W)."""
        if self._size == 1:
            return tree
        rest, degree = self._split(tree)
        factor = num(self._size) ** abs(power - degree)
        return rest * factor if power > degree else rest / factor

    def _split(self, node: Expr) -> tuple[Expr, int]:
        """Return g and d such that f(x/W) = g(x)/W^d."""
        if not node.args or self._compartments.isdisjoint(node.names):
            return node, int(node.id in self._compartments)
        if node not in self._done:
            self._done[node] = self._combine(node)
        return self._done[node]

    def _combine(self, node: Expr) -> tuple[Expr, int]:
        op, args = node.op, node.args
        parts, degrees = zip(*map(self._split, args), strict=True)
        if op == "*":
            return call(op, *parts), sum(degrees)
        if op == "/":
            return call(op, *parts), degrees[0] - degrees[1]
        if op == "^" and args[1].op == "num" and args[1].value in range(9):
            return call(op, *parts), degrees[0] * int(args[1].value)
        if op in ("+", "neg", "abs", "min", "max"):
            degree = max(degrees) if len(set(degrees)) == 1 else 1
            return call(op, *(self._times(arg, degree) for arg in args)), degree
        return call(op, *map(self.value, args)), 0


def _rounds(tree: Expr) -> bool:
    return not tree.ops.isdisjoint(ROUNDINGS)
