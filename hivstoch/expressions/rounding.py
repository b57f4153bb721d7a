"""Rounding and comparisons that allow for floating-point error: floor((1 - 0.9)*1000) is 100."""

from collections.abc import Callable, Collection
from functools import lru_cache

from hivstoch.expressions.tree import COMPARISONS, Expr, call, num, rewrite

ROUNDINGS = ("floor", "ceil")
_RELATIVE, _ABSOLUTE = 1e-11, 1e-2  # within both tolerances of an integer counts as that integer


@lru_cache(maxsize=16384)
def tolerant(tree: Expr, exact_in: Collection[str] = ()) -> Expr:
    """Return `tree` with each floor and ceil allowing for rounding error in its argument.

    Those whose argument uses a name in `exact_in`, which must be hashable, are left unchanged.
    """

    def rule(node: Expr) -> Expr | None:
        if node.ops.isdisjoint(ROUNDINGS):
            return node
        if node.op not in ROUNDINGS or not node.names.isdisjoint(exact_in):
            return None
        value = rewrite(node.args[0], rule)
        slack = call("min", num(_RELATIVE) * call("abs", value), num(_ABSOLUTE))
        return call(node.op, value + slack if node.op == "floor" else value - slack)

    return rewrite(tree, rule)


def with_tolerant_tests(tree: Expr, is_wanted: Callable[[Expr], bool]) -> Expr:
    """Return `tree` with the two sides of each wanted comparison equal if they differ only by
    rounding error, so that 0.1*3 == 0.3."""

    def rule(node: Expr) -> Expr | None:
        if node.ops.isdisjoint(COMPARISONS):
            return node
        if node.op not in COMPARISONS or not is_wanted(node):
            return None
        left, right = node.args
        is_equal = call("<=", call("abs", left - right), num(1e-13) * call("abs", left))
        return (
            call("or", is_equal, node)
            if "=" in node.op and node.op != "!="
            else call("and", call("not", is_equal), node)
        )

    return rewrite(tree, rule)
