"""Expression trees.

Nodes are immutable and interned: equal expressions are the same object, so comparing and hashing
cost nothing and a definition used many times is stored once.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

COMPARISONS = frozenset({"<", "<=", ">", ">=", "==", "!="})
LOGICAL = COMPARISONS | {"and", "or", "not"}
UNARY_FUNCTIONS = ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "floor", "ceil")
FUNCTIONS = (*UNARY_FUNCTIONS, "min", "max", "if")

_interned: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_interning = threading.Lock()
_sets_of_ops: dict[frozenset[str], frozenset[str]] = {}  # one copy of each
_sets_of_names: weakref.WeakValueDictionary[int, frozenset[str]] = weakref.WeakValueDictionary()


class Expr:
    """One node: "num" (`value`), "name" (`id`), or an operator or function on `args`.

    "+", "*", "and", "or", "min" and "max" take any number of arguments; a - b is a + neg(b).
    Python's arithmetic operators build new nodes and drop zeros and ones.
    """

    __slots__ = ("__weakref__", "args", "depth", "id", "names", "op", "ops", "size", "value")
    op: str
    args: tuple[Expr, ...]
    value: float
    id: str
    names: frozenset[str]  # every name within it
    ops: frozenset[str]  # likewise, every operator and function
    size: int
    depth: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _intern, (self.op, self.args, self.value, self.id)

    def __str__(self) -> str:
        return _text(self, 0)

    def __repr__(self) -> str:
        return f"Expr({str(self)!r})"

    def __add__(self, other: Expr | float) -> Expr:
        return total([self, _as_expr(other)])

    def __sub__(self, other: Expr | float) -> Expr:
        return total([self, -_as_expr(other)])

    def __mul__(self, other: Expr | float) -> Expr:
        return product([self, _as_expr(other)])

    def __truediv__(self, other: Expr | float) -> Expr:
        divisor = _as_expr(other)
        return self if divisor is ONE or self is ZERO else call("/", self, divisor)

    def __pow__(self, other: Expr | float) -> Expr:
        power = _as_expr(other)
        return self if power is ONE else ONE if power is ZERO else call("^", self, power)

    def __neg__(self) -> Expr:
        if self.op == "neg":
            return self.args[0]
        return self if self is ZERO else call("neg", self)


def _intern(op: str, args: tuple[Expr, ...], value: float, identifier: str) -> Expr:
    key = (op, args, value, identifier)
    with _interning:
        node = _interned.get(key)
        if node is None:
            node = _interned[key] = Expr()
            node.op, node.args, node.value, node.id = key
            ops, node.size, node.depth = {op}, 1, 1
            for arg in args:
                ops |= arg.ops
                node.size += arg.size
                node.depth = max(node.depth, arg.depth + 1)
            node.ops = _sets_of_ops.setdefault(frozen := frozenset(ops), frozen)
            node.names = _names_in(args) if args else frozenset([identifier] * (op == "name"))
        return node


def _names_in(args: tuple[Expr, ...]) -> frozenset[str]:
    """Return the union of the names, as a set that other nodes already hold if there is one."""
    names = args[0].names
    if len(args) == 1:
        return names
    found = names.union(*[arg.names for arg in args[1:]])
    known = _sets_of_names.setdefault(hash(found), found)
    return known if known == found else found


def num(value: float) -> Expr:
    """Return the node for a number. A negative one is stored as neg of its absolute value."""
    return -num(-value) if value < 0 else _intern("num", (), float(value) + 0.0, "")


def name(identifier: str) -> Expr:
    return _intern("name", (), 0.0, identifier)


def call(op: str, *args: Expr) -> Expr:
    """Return the node for an operator or function applied to `args`, without simplifying."""
    return _intern(op, args, 0.0, "")


ZERO, ONE, TIME = num(0), num(1), name("t")


def _as_expr(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else num(value)


def joined(op: str, args: Sequence[Expr], empty: Expr = ZERO) -> Expr:
    """Return `op` applied to `args`; the argument itself if there is one, `empty` if none."""
    return call(op, *args) if len(args) > 1 else args[0] if args else empty


def total(terms: Iterable[Expr]) -> Expr:
    """Return the sum of `terms`, leaving out zeros."""
    return joined("+", [term for term in terms if term is not ZERO])


def product(factors: Iterable[Expr]) -> Expr:
    """Return the product of `factors`, leaving out ones; zero if any factor is zero."""
    kept = [factor for factor in factors if factor is not ONE]
    return ZERO if ZERO in kept else joined("*", kept, ONE)


def walk(*roots: Expr) -> Iterator[Expr]:
    """Yield each distinct node under `roots` once, in depth-first order."""
    seen, stack = set(), list(reversed(roots))
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            yield node
            stack.extend(reversed(node.args))


def rewriter(rule: Callable[[Expr], Expr | None]) -> Callable[[Expr], Expr]:
    """Return a function that replaces, from the top down, each node for which `rule` gives a
    replacement. Parts that several trees share are rewritten once."""
    done: dict[Expr, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node not in done:
            new = rule(node)
            if new is None:
                args = tuple(map(visit, node.args))
                new = node if args == node.args else call(node.op, *args)
            done[node] = new
        return done[node]

    return visit


def rewrite(root: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Replace, from the top down, each node for which `rule` gives a replacement."""
    return rewriter(rule)(root)


def substituter(values: Mapping[str, Expr]) -> Callable[[Expr], Expr]:
    """Return a function that replaces each name in `values` by its expression."""
    keys = values.keys()

    def rule(node: Expr) -> Expr | None:
        if node.op == "name":
            return values.get(node.id)
        return node if keys.isdisjoint(node.names) else None

    return rewriter(rule)


def substitute(root: Expr, values: Mapping[str, Expr]) -> Expr:
    """Return `root` with each name in `values` replaced by its expression."""
    return substituter(values)(root)


def factors(node: Expr) -> tuple[list[Expr], list[Expr]]:
    """Return the factors of the numerator and of the denominator of a product or quotient."""
    if node.op not in ("*", "/"):
        return [node], []
    numerator: list[Expr] = []
    denominator: list[Expr] = []
    for position, arg in enumerate(node.args):
        top, bottom = factors(arg)
        if node.op == "/" and position == 1:
            top, bottom = bottom, top
        numerator += top
        denominator += bottom
    return numerator, denominator


def number_text(value: float) -> str:
    """Return the shortest text that reads back as `value`, with no trailing '.0'."""
    return repr(float(value)).removesuffix(".0")


_PRECEDENCE = {"or": 1, "and": 2, "not": 3, "+": 5, "neg": 6, "*": 6, "/": 6, "^": 8}
_PRECEDENCE |= dict.fromkeys(COMPARISONS, 4)


def _text(node: Expr, needed: int) -> str:
    """Return the node as a user would type it, in brackets if its precedence is below `needed`."""
    op, args = node.op, node.args
    if not args:
        return node.id or number_text(node.value)
    if op in FUNCTIONS or op == "sum":  # only a rule with subscripts has sums
        return f"{op}({', '.join(_text(arg, 0) for arg in args)})"
    own = _PRECEDENCE[op]
    if op == "+":
        text = _text(args[0], own) + "".join(
            f" - {_text(arg.args[0], 6)}" if arg.op == "neg" else f" + {_text(arg, own)}"
            for arg in args[1:]
        )
    elif op in ("neg", "not"):
        text = ("-" if op == "neg" else "not ") + _text(args[0], own)
    elif op in ("*", "/"):
        text = op.join([_text(args[0], own), *(_text(arg, own + 1) for arg in args[1:])])
    else:
        text = (op if op == "^" else f" {op} ").join(_text(arg, own + 1) for arg in args)
    return f"({text})" if own < needed else text
