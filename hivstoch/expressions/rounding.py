"""floor and ceil that allow for floating-point error, so that floor((1 - 0.9)*1000) is 100."""

from collections.abc import Collection
from functools import lru_cache

from hivstoch.expressions.tree import Expr, call, num, rewrite

ROUNDINGS = ("floor", "ceil")
_RELATIVE, _ABSOLUTE = 1e-11, 1e-2  # within both tolerances of an integer counts as that integer


@lru_cache(maxsize=16384)
def tolerant(tree: Expr, exact_in: Collection[str] = ()) -> Expr:
    """Return `tree` with each floor and ceil allowing for rounding error in its argument.

    Those whose argument uses a name in `exact_in`, which must be hashable, are left unchanged.
    """

    def rule(node: Expr) -> Expr | None:
        if node.op not in ROUNDINGS or not node.names.isdisjoint(exact_in):
            return None
        value = rewrite(node.args[0], rule)
        slack = call("min", num(_RELATIVE) * call("abs", value), num(_ABSOLUTE))
        return call(node.op, value + slack if node.op == "floor" else value - slack)

    return rewrite(tree, rule)
