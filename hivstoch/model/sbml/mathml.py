"""Converts MathML, as parsed by libsbml, to expression trees."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import libsbml

from hivstoch import limits
from hivstoch.errors import InputError
from hivstoch.expressions.tree import (
    ONE,
    TIME,
    ZERO,
    Expr,
    call,
    joined,
    name,
    num,
    product,
    substitute,
    total,
)

Lookup = Callable[[str], Expr]


def _kinds(table: Mapping[str, Any]) -> dict[int, Any]:
    """Return `table` keyed by libsbml's AST_ constants in place of their names."""
    return {getattr(libsbml, f"AST_{kind}"): value for kind, value in table.items()}


def _exp(x: Expr) -> Expr:
    return call("exp", x)


def _truncated(x: Expr) -> Expr:
    return call("if", call("<", x, ZERO), call("ceil", x), call("floor", x))


def _root(degree: Expr, x: Expr) -> Expr:
    return call("sqrt", x) if degree is num(2) else x ** (ONE / degree)


def _xor(*args: Expr) -> Expr:
    return reduce(lambda a, b: call("!=", call("not", a), call("not", b)), args, ZERO)


def _piecewise(*args: Expr) -> Expr:
    """Return nested ifs for (value, condition, ..., otherwise), bisecting long ones for depth."""
    if len(args) > 41:
        half = len(args) // 4 * 2
        early = _piecewise(*args[: half - 1])
        return call("if", call("or", *args[1:half:2]), early, _piecewise(*args[half:]))
    return call("if", args[1], args[0], _piecewise(*args[2:])) if args[1:] else args[0]


# The MathML operators that have a direct equivalent in an expression tree.
SHARED = _kinds(
    {"FUNCTION_LN": "log", "FUNCTION_CEILING": "ceil"}
    | {f"FUNCTION_{op.upper()}": op for op in ("exp", "abs", "sin", "cos", "tanh", "floor")}
    | {"LOGICAL_NOT": "not"}
)
RELATIONS = _kinds(
    {
        "RELATIONAL_LT": "<",
        "RELATIONAL_LEQ": "<=",
        "RELATIONAL_GT": ">",
        "RELATIONAL_GEQ": ">=",
        "RELATIONAL_EQ": "==",
        "RELATIONAL_NEQ": "!=",
    }
)
_CONSTANTS = _kinds(
    {
        "CONSTANT_E": _exp(ONE),
        "CONSTANT_PI": num(math.pi),
        "CONSTANT_TRUE": ONE,
        "CONSTANT_FALSE": ZERO,
        "NAME_AVOGADRO": num(6.02214179e23),  # the value that Level 3 fixes
        "NAME_TIME": TIME,
    }
)
# The other operators: the number of arguments (None for any), and how to build an equivalent tree.
_REWRITTEN: dict[int, tuple[int | None, Callable[..., Expr]]] = _kinds(
    {
        "DIVIDE": (2, lambda a, b: a / b),
        "POWER": (2, lambda a, b: a**b),
        "FUNCTION_POWER": (2, lambda a, b: a**b),
        "FUNCTION_ROOT": (2, _root),
        "FUNCTION_LOG": (2, lambda base, x: call("log", x) / call("log", base)),
        "FUNCTION_TAN": (1, lambda x: call("sin", x) / call("cos", x)),
        "FUNCTION_COT": (1, lambda x: call("cos", x) / call("sin", x)),
        "FUNCTION_SEC": (1, lambda x: ONE / call("cos", x)),
        "FUNCTION_CSC": (1, lambda x: ONE / call("sin", x)),
        "FUNCTION_SINH": (1, lambda x: call("tanh", x) * (_exp(x) + _exp(-x)) / 2),
        "FUNCTION_COSH": (1, lambda x: (_exp(x) + _exp(-x)) / 2),
        "FUNCTION_SECH": (1, lambda x: num(2) / (_exp(x) + _exp(-x))),
        "FUNCTION_COTH": (1, lambda x: ONE / call("tanh", x)),
        "FUNCTION_QUOTIENT": (2, lambda a, b: _truncated(a / b)),
        "FUNCTION_REM": (2, lambda a, b: a - b * _truncated(a / b)),
        "FUNCTION_MIN": (None, lambda *args: joined("min", args)),
        "FUNCTION_MAX": (None, lambda *args: joined("max", args)),
        "FUNCTION_PIECEWISE": (None, _piecewise),
        "LOGICAL_AND": (None, lambda *args: joined("and", args, ONE)),
        "LOGICAL_OR": (None, lambda *args: joined("or", args)),
        "LOGICAL_XOR": (None, _xor),
        "LOGICAL_IMPLIES": (2, lambda a, b: call("or", call("not", a), b)),
    }
)
_SYMBOLS = _kinds({"FUNCTION_DELAY": "delay", "FUNCTION_RATE_OF": "rateOf"})


def within_limits(tree: Expr) -> Expr:
    """Return `tree`, or raise InputError if it is too large or too deep."""
    if tree.size > limits.EXPRESSION_NODES or tree.depth > limits.EXPRESSION_DEPTH:
        raise InputError(
            f"written out in full, passes the limit of {limits.EXPRESSION_NODES:,} parts or "
            f"{limits.EXPRESSION_DEPTH} levels of nesting."
        )
    return tree


class Formulas:
    """Reads a model's formulas, inlining calls to its function definitions."""

    def __init__(self, model: Any, notes: list[str]) -> None:
        self._notes = notes
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Expr] = {}

    def read(self, node: Any, lookup: Lookup, depth: int = 0) -> Expr:
        """Return the tree for a libsbml node. `lookup` gives the tree for each identifier."""
        if node is None:
            raise InputError("has no formula.")
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(
                f"is nested deeper than the limit of {limits.EXPRESSION_DEPTH}, or uses a "
                "function that calls itself."
            )
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == libsbml.AST_NAME:
            return lookup(node.getName())
        if node.isNumber():
            return _number(node)
        if kind in (libsbml.AST_PLUS, libsbml.AST_MINUS, libsbml.AST_TIMES):
            parts = [(sign, self.read(part, lookup, depth + 1)) for sign, part in _chain(node)]
            join = product if kind == libsbml.AST_TIMES else total
            return within_limits(join(part if sign > 0 else -part for sign, part in parts))
        args = [self.read(child, lookup, depth + 1) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION_PIECEWISE and len(args) % 2 == 0:
            self._notes.append("A piecewise has no <otherwise>; it is 0 where no piece applies.")
            args.append(ZERO)
        if kind == libsbml.AST_FUNCTION:
            return within_limits(self._call(node.getName(), args, depth))
        return within_limits(_applied(node, args))

    def _call(self, function: str, args: list[Expr], depth: int) -> Expr:
        if function not in self._definitions:
            raise InputError(f"calls the function '{function}', which is not defined.")
        definition = self._definitions[function]
        formal = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(formal) != len(args):
            raise InputError(f"gives '{function}' {len(args)} arguments; it takes {len(formal)}.")

        def argument(key: str) -> Expr:
            if key not in formal:
                raise InputError(f"calls '{function}', which uses '{key}' but is not given it.")
            return name(f"#{key}")

        if function not in self._bodies:
            if "sbml.org/annotations/" in definition.getAnnotationString():
                raise InputError(f"calls '{function}', whose annotation gives it another meaning.")
            self._bodies[function] = self.read(definition.getBody(), argument, depth + 1)
        given = {f"#{key}": arg for key, arg in zip(formal, args, strict=True)}
        return substitute(self._bodies[function], given)


def _children(node: Any) -> list[Any]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def _chain(root: Any) -> list[tuple[int, Any]]:
    """Return the (sign, operand) pairs of a sum or product, which libsbml nests to the left."""
    is_product = root.getType() == libsbml.AST_TIMES
    kinds = (libsbml.AST_TIMES,) if is_product else (libsbml.AST_PLUS, libsbml.AST_MINUS)
    found: list[tuple[int, Any]] = []
    node = root
    while node.getType() in kinds:
        children, sign = _children(node), -1 if node.getType() == libsbml.AST_MINUS else 1
        if len(children) < 2:
            return [(sign, child) for child in children] + found[::-1]
        found += [(sign, child) for child in children[:0:-1]]
        node = children[0]
    return [(1, node), *found[::-1]]


def _number(node: Any) -> Expr:
    value = node.getValue()
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(value):
        value = float(f"{node.getMantissa():.17f}e{node.getExponent()}")  # with one rounding
    if not math.isfinite(value):
        raise InputError(f"holds the number {value}, which is not finite.")
    return num(value)


def _applied(node: Any, args: list[Expr]) -> Expr:
    kind = node.getType()
    word = _SYMBOLS.get(kind) or node.getName() or node.getOperatorName() or "an unknown operator"
    if kind in RELATIONS and len(args) > 1:
        return joined("and", [call(RELATIONS[kind], a, b) for a, b in pairwise(args)])
    if kind in SHARED and len(args) == 1:
        return call(SHARED[kind], *args)
    if kind in _REWRITTEN and _REWRITTEN[kind][0] in (None, len(args)):
        return _REWRITTEN[kind][1](*args)
    if kind in (*RELATIONS, *SHARED, *_REWRITTEN):
        raise InputError(f"gives {word} the wrong number of arguments.")
    raise InputError(f"uses {word}, which is not supported.")
