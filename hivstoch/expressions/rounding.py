"""floor and ceil that are not misled by floating-point error: floor((1 - 0.9)*1000) is 100."""

from collections.abc import Collection
from functools import lru_cache

from hivstoch.expressions.tree import Expr, call, num, rewrite

ROUNDINGS = ("floor", "ceil")
_RELATIVE, _ABSOLUTE = 1e-11, 1e-2  # a number this near to a whole one, by both, counts as whole


@lru_cache(maxsize=16384)
def tolerant(tree: Expr, exact_in: Collection[str] = ()) -> Expr:
    """`tree` with each floor and ceil allowing for rounding error in its argument.

    Those that read a name in `exact_in`, which must be hashable, stay as they are.
    """

    def rule(node: Expr) -> Expr | None:
        if node.op not in ROUNDINGS or not node.names.isdisjoint(exact_in):
            return None
        value = rewrite(node.args[0], rule)
        slack = call("min", num(_RELATIVE) * call("abs", value), num(_ABSOLUTE))
        return call(node.op, value + slack if node.op == "floor" else value - slack)

    return rewrite(tree, rule)
