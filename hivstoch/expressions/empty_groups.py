"""The rule for 0/0 in a rate: a share of an empty group is zero.

A quotient with a zero numerator is therefore zero, so beta*S*I/N is 0 when N is 0. Any other
division by zero stays infinite, to be reported as an error.
"""

from collections.abc import Collection

from hivstoch.expressions.tree import ONE, ZERO, Expr, call, rewrite

# The size that stands for an empty group where a limit is needed and not a value. The derivative
# of beta*S*I/(S + I) by I tends to beta as I empties, even though the rate itself is then zero.
# This is far below any real count, yet its fifth power is within the range of floats. Being a
# power of two, it divides out without rounding.
NEARLY_EMPTY = 2.0**-200


def with_zero_shares(tree: Expr, never_empty: Collection[str] = ()) -> Expr:
    """Return `tree` with each quotient rewritten to be zero whenever its numerator is.

    The divisor then becomes 1, so that no NaN is made on the way. Take any derivative first.
    A quotient whose divisor uses a name in `never_empty` is left as it is.
    """

    def rule(node: Expr) -> Expr | None:
        if "/" not in node.ops:
            return node
        if node.op != "/" or node.args[1].value or not node.args[1].names.isdisjoint(never_empty):
            return None
        top, bottom = (rewrite(arg, rule) for arg in node.args)
        return call("/", top, call("if", call("==", top, ZERO), ONE, bottom))

    return rewrite(tree, rule)
