"""Tells whether two expressions are the same function, however they are written.

Each is evaluated at one random point in arithmetic modulo a large prime, where a chance agreement
is negligible (Schwartz 1980, J. ACM 27:701). Functions other than + - * / and whole powers are
given arbitrary values, which depend only on their arguments.
"""

import hashlib
import math
from collections.abc import Mapping

from hivstoch.expressions.tree import Expr
from hivstoch.model.time_grid import as_fraction

PRIME = 2**61 - 1


def arbitrary(*parts: object) -> int:
    """A number below the prime that looks random and depends only on `parts`."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()) % PRIME


class Fingerprints:
    """Gives equal numbers for equal functions. Names in `definitions` stand for their trees."""

    def __init__(self, definitions: Mapping[str, Expr]) -> None:
        self._definitions, self._done = definitions, dict[Expr, int]()

    def __call__(self, node: Expr) -> int:
        if node not in self._done:
            self._done[node] = self._value(node) % PRIME
        return self._done[node]

    def _value(self, node: Expr) -> int:
        op = node.op
        if op == "name":
            is_defined = node.id in self._definitions
            return self(self._definitions[node.id]) if is_defined else arbitrary(node.id)
        if op == "num":
            fraction = as_fraction(node.value)
            return fraction.numerator * pow(fraction.denominator, -1, PRIME)
        args = [self(arg) for arg in node.args]
        if op in ("+", "*", "neg"):
            return sum(args) if op == "+" else math.prod(args) if op == "*" else -args[0]
        if op == "/" and args[1]:
            return args[0] * pow(args[1], -1, PRIME)
        if op == "^" and node.args[1].op == "num" and node.args[1].value.is_integer():
            return pow(args[0], int(node.args[1].value), PRIME)
        return arbitrary(op, *(sorted(args) if op in ("min", "max", "and", "or") else args))
