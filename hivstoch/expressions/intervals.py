"""Interval arithmetic: guaranteed bounds on an expression while some names run through ranges."""

import math
from collections.abc import Callable, Collection

from hivstoch.expressions.tree import ONE, ZERO, Expr, call, name, num, total

_INFINITY = num(math.inf)
_RISING = ("exp", "log", "expm1", "log1p", "sqrt", "tanh", "floor", "ceil", "min", "max", "+")
Bounds = tuple[Expr, Expr]


def range_of(key: str) -> Bounds:
    """The names of the ends of a name's range. A dot keeps them apart from users' names."""
    return name(f"{key}.low"), name(f"{key}.high")


EARLIEST, LATEST = range_of("t")


class Enclosure:
    """Gives expressions that bound a tree while each name in `ranging` is within its `range_of`.

    Every other name is held still. `never_negative` only makes the bounds shorter.
    """

    def __init__(
        self,
        never_negative: Callable[[Expr], bool] = lambda _: False,
        ranging: Collection[str] = ("t",),
    ) -> None:
        self._never_negative, self._ranging = never_negative, frozenset(ranging)
        self._done: dict[Expr, Bounds] = {}

    def __call__(self, node: Expr) -> Bounds:
        if self._ranging.isdisjoint(node.names):
            return node, node
        if node not in self._done:
            self._done[node] = self._bounds(node) if node.args else range_of(node.id)
        return self._done[node]

    def _bounds(self, node: Expr) -> Bounds:
        op, parts = node.op, [self(arg) for arg in node.args]
        lows, highs = zip(*parts, strict=True)
        if op in _RISING or (op == "*" and all(map(self._never_negative, node.args))):
            return call(op, *lows), call(op, *highs)
        if op == "neg":
            return -highs[0], -lows[0]
        if op == "*":
            result = parts[0]
            for part in parts[1:]:
                result = _corners("*", result, part)
            return result
        if op == "/":
            return _unless_zero_within(parts[1], _corners("/", *parts))
        if op == "^":
            return _power(*parts)
        if op == "abs":
            return call("max", lows[0], -highs[0], ZERO), call("max", highs[0], -lows[0])
        if op in ("sin", "cos"):
            return _wave(op, *parts[0])
        if op == "if":
            surely, possibly = _truth(parts[0])
            either = call("min", *lows[1:]), call("max", *highs[1:])
            low, high = (
                call("if", surely, parts[1][end], call("if", possibly, either[end], parts[2][end]))
                for end in (0, 1)
            )
            return low, high
        return _logic(op, parts)


def _corners(op: str, left: Bounds, right: Bounds) -> Bounds:
    values = list(dict.fromkeys(call(op, a, b) for a in left for b in right))
    return (call("min", *values), call("max", *values)) if len(values) > 1 else (values[0],) * 2


def _holds_zero(bounds: Bounds) -> Expr:
    return call("and", call("<=", bounds[0], ZERO), call(">=", bounds[1], ZERO))


def _unless_zero_within(divisor: Bounds, bounds: Bounds) -> Bounds:
    if divisor[0] is divisor[1]:
        return bounds
    unbounded = call("and", call("<", divisor[0], ZERO), call(">=", divisor[1], ZERO))
    return call("if", unbounded, -_INFINITY, bounds[0]), call("if", unbounded, _INFINITY, bounds[1])


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    """Away from a base of zero, the extremes of a power lie at the corners."""
    low, high = _corners("^", base, exponent)
    if base[0] is base[1]:
        return low, high
    crosses = call("and", call("<", base[0], ZERO), call(">=", base[1], ZERO))
    has_pole = call("<", exponent[0], ZERO)
    return (
        call("if", crosses, call("if", has_pole, -_INFINITY, call("min", low, ZERO)), low),
        call("if", call("and", crosses, has_pole), _INFINITY, high),
    )


def _wave(op: str, low: Expr, high: Expr) -> Bounds:
    def passes(phase: float) -> Expr:
        first, last = (total([end, num(-phase)]) / math.tau for end in (low, high))
        return call("<", call("floor", first), call("floor", last))

    crest = math.pi / 2 if op == "sin" else 0.0
    ends = call(op, low), call(op, high)
    return (
        call("if", passes(crest + math.pi), -ONE, call("min", *ends)),
        call("if", passes(crest), ONE, call("max", *ends)),
    )


def _truth(bounds: Bounds) -> Bounds:
    """Whether a value is surely, and whether it is possibly, other than zero."""
    nonzero = (call("!=", end, ZERO) for end in bounds)
    return call("not", _holds_zero(bounds)), call("or", *nonzero)


def _logic(op: str, parts: list[Bounds]) -> Bounds:
    if op in ("and", "or", "not"):
        surely, possibly = zip(*map(_truth, parts), strict=True)
        if op == "not":
            surely, possibly = possibly, surely
        return call(op, *surely), call(op, *possibly)
    (a_low, a_high), (b_low, b_high) = parts
    if op in ("<", "<="):
        return call(op, a_high, b_low), call(op, a_low, b_high)
    if op in (">", ">="):
        return call(op, a_low, b_high), call(op, a_high, b_low)
    same = call("and", call(">=", a_low, b_high), call("<=", a_high, b_low))
    overlap = call("and", call("<=", a_low, b_high), call(">=", a_high, b_low))
    return (same, overlap) if op == "==" else (call("not", overlap), call("not", same))
