"""Numerical evaluation and symbolic differentiation of expression trees."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from hivstoch.expressions.rounding import tolerant
from hivstoch.expressions.tree import LOGICAL, ONE, ZERO, Expr, call, num, product, total

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "*": lambda *terms: reduce(operator.mul, terms),
    "min": lambda *terms: reduce(np.minimum, terms),
    "max": lambda *terms: reduce(np.maximum, terms),
    "and": lambda *terms: reduce(np.logical_and, terms),
    "or": lambda *terms: reduce(np.logical_or, terms),
    "if": lambda test, yes, no: np.asarray(np.where(test != 0, yes, no))[()],
    "not": np.logical_not,
    "neg": operator.neg,
    "/": np.divide,
    "^": np.float_power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "exp": np.exp,
    "log": np.log,
    "expm1": np.expm1,  # expm1 and log1p are used only in the ODE solver's rewritten rates
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "floor": np.floor,
    "ceil": np.ceil,
}


def evaluate(root: Expr, values: Mapping[str, Any], *, snap: bool = False) -> Any:
    """Return the value of an expression, given a number or a numpy array for each name.

    Arithmetic is IEEE, without warnings: 1/0 is inf and 0/0 is NaN. True is 1 and false is 0. With
    `snap`, a sum that cancels to within rounding error is exactly zero, so that `1 - 0.9 - 0.1`
    does not give a negative rate.
    """
    return evaluator(values, snap=snap)(root)


def evaluate_all(
    roots: Iterable[Expr], values: Mapping[str, Any], *, snap: bool = False
) -> list[Any]:
    """Return the value of each of several expressions, working out their shared parts once."""
    return list(map(evaluator(values, snap=snap), roots))


def evaluator(values: Mapping[str, Any], *, snap: bool = False) -> Callable[[Expr], Any]:
    """Return `evaluate` at fixed `values`, as a function that remembers every part it has seen."""
    done: dict[Expr, Any] = {}

    def quietly(root: Expr) -> Any:
        with np.errstate(all="ignore"):
            return _value(root, values, done, snap)

    return quietly


def _value(node: Expr, values: Mapping[str, Any], done: dict[Expr, Any], snap: bool) -> Any:
    """Not a closure: one that called itself would hold its arrays until garbage was collected."""
    if not node.args:
        return values[node.id] if node.id else node.value
    if node not in done:
        args = [_value(arg, values, done, snap) for arg in node.args]
        result = _OPERATIONS[node.op](*args)
        if node.op in LOGICAL:
            result = result * 1.0
        elif snap and node.op == "+":
            noise = 4e-16 * sum(map(abs, args))
            result = np.where(abs(result) < noise, 0.0, result)[()]
        done[node] = np.float64(result) if type(result) is float else result
    return done[node]


def constant(root: Expr, values: Mapping[str, float]) -> float:
    """Return an expression's value as a float, allowing for rounding in sums, floor and ceil."""
    if not root.args:
        return values[root.id] if root.id else root.value
    return float(evaluate(tolerant(root), values, snap=True))


def is_finite_literal(root: Expr) -> bool:
    """Return False if a part made of numbers alone, such as 9^9^9 or 1/0, is not finite."""
    if not root.names:
        return math.isfinite(constant(root, {}))
    return all(map(is_finite_literal, root.args))


@lru_cache(maxsize=65536)
def derivative(node: Expr, by: str) -> Expr:
    """Return the partial derivative. That of a step (comparison, floor, ceil) is taken as zero."""
    op, args = node.op, node.args
    if by not in node.names or op in LOGICAL or op in ("floor", "ceil"):
        return ZERO
    if op == "name":
        return ONE
    d_args = [derivative(arg, by) for arg in args]
    if op == "+":
        return total(d_args)
    if op == "*":
        return total(product([*args[:i], d_arg, *args[i + 1 :]]) for i, d_arg in enumerate(d_args))
    if op == "/":
        return (d_args[0] - node * d_args[1]) / args[1]
    if op == "^":
        base, power = args
        lowered = num(power.value - 1) if power.op == "num" else power - 1
        return power * base**lowered * d_args[0] + node * call("log", base) * d_args[1]
    if op == "if":
        return call("if", args[0], d_args[1], d_args[2])
    if op in ("min", "max"):
        result, rest = d_args[-1], args[-1]
        for arg, d_arg in zip(args[-2::-1], d_args[-2::-1], strict=True):
            result = call("if", call("<=" if op == "min" else ">=", arg, rest), d_arg, result)
            rest = call(op, arg, rest)
        return result
    return _outer_derivative(node) * d_args[0]


def _outer_derivative(node: Expr) -> Expr:
    """Return f'(x) for a node f(x), the outer factor of the chain rule."""
    inner = node.args[0]
    return {
        "neg": -ONE,
        "exp": node,
        "log": ONE / inner,
        "sqrt": num(0.5) / node,
        "abs": call("if", call("<", inner, ZERO), -ONE, ONE),
        "sin": call("cos", inner),
        "cos": -call("sin", inner),
        "tanh": ONE - node * node,
    }[node.op]
