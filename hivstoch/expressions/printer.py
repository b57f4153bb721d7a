"""Prints expression trees as Python source.

The caller supplies the source for every name, always an index into an array, so no user's text
reaches the generated code. The same source works on floats, numpy arrays and SIMD vectors, given
suitable versions of the functions that it calls.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hivstoch.expressions.tree import COMPARISONS, LOGICAL, Expr, walk

_LONGEST_CHAIN = 32  # longer sums are split, to stay within the compiler's recursion limit
_FUNCTIONS = {"min": "lesser", "max": "greater", "abs": "fabs", "^": "power"}


class Writer:
    """Collects the source `lines` that compute `roots`, with common subexpressions computed once.

    `leaf` returns the source for a node that the caller provides, and None for any other.
    """

    def __init__(
        self, roots: Sequence[Expr], leaf: Callable[[Expr], str | None], prefix: str = "part"
    ) -> None:
        self.lines: list[str] = []
        self._leaf, self._prefix = leaf, prefix
        self._uses = Counter([*roots, *(arg for node in walk(*roots) for arg in node.args)])
        self._stored: dict[Expr, str] = {}

    def number(self, node: Expr) -> str:
        """Return source for the node's numeric value, with true as 1.0 and false as 0.0."""
        text = self._leaf(node)
        if text is not None:
            return text
        return f"where({self._text(node)}, 1.0, 0.0)" if node.op in LOGICAL else self._text(node)

    def truth(self, node: Expr) -> str:
        """Return source for the node's value as a boolean."""
        if node.op in LOGICAL and self._leaf(node) is None:
            return self._text(node)
        return f"({self.number(node)} != 0.0)"

    def assign(self, target: str, node: Expr) -> None:
        text = self.number(node)
        is_bracketed = text.startswith("(") and node.args and self._leaf(node) is None
        self.lines.append(f"{target} = {text[1:-1] if is_bracketed else text}")

    def _store(self, text: str) -> str:
        """Emit a line that assigns `text` to a new variable, and return the variable's name."""
        label = f"{self._prefix}{len(self.lines)}"
        self.lines.append(f"{label} = {text[1:-1] if text.startswith('(') else text}")
        return label

    def _text(self, node: Expr) -> str:
        if node.op == "num":
            return repr(node.value)
        if node not in self._stored:
            text = self._operation(node)
            # Store a shared node, and every 16th level to limit nesting.
            if self._uses[node] < 2 and node.depth % 16:
                return text
            self._stored[node] = self._store(text)
        return self._stored[node]

    def _operation(self, node: Expr) -> str:
        op, args = node.op, node.args
        if op == "if":
            return f"where({self.truth(args[0])}, {self.number(args[1])}, {self.number(args[2])})"
        if op == "not":
            return f"negate({self.truth(args[0])})"
        if op in ("and", "or"):
            return self._chain(" & " if op == "and" else " | ", [self.truth(arg) for arg in args])
        parts = [self.number(arg) for arg in args]
        if op in ("+", "*", "/") or op in COMPARISONS:
            return self._chain(f" {op} ", parts)
        if op == "neg":
            return f"(-{parts[0]})"
        if op in ("min", "max"):
            while len(parts) > 2:
                parts[:2] = [self._store(f"{_FUNCTIONS[op]}({parts[0]}, {parts[1]})")]
        return f"{_FUNCTIONS.get(op, op)}({', '.join(parts)})"

    def _chain(self, sign: str, parts: list[str]) -> str:
        head, rest = parts[0], parts[1:]
        for first in range(0, len(rest), _LONGEST_CHAIN):
            links = [self._store(head) if first else head, *rest[first : first + _LONGEST_CHAIN]]
            head = f"({sign.join(links)})"
        return head


_SAME_NAME = ("exp", "log", "sqrt", "fabs", "sin", "cos", "tanh", "floor", "ceil", "expm1", "log1p")
_ON_FLOATS = {key: getattr(math, key) for key in _SAME_NAME} | {
    "where": lambda test, yes, no: yes if test else no,
    "negate": lambda test: not test,
    "lesser": lambda a, b: a if a < b or a != a else b,
    "greater": lambda a, b: a if a > b or a != a else b,
    "power": math.pow,
}
_ON_ARRAYS = {key: getattr(np, key) for key in _SAME_NAME} | {
    "where": np.where,
    "negate": np.logical_not,
    "lesser": np.minimum,
    "greater": np.maximum,
    "power": np.float_power,
}


class Function:
    """Expressions compiled to one Python function of a list of values, ordered as `names`.

    It runs on floats for speed. If that raises, it runs again in numpy to give IEEE's inf or NaN.
    """

    def __init__(self, trees: Sequence[Expr], names: Sequence[str]) -> None:
        slots = {key: f"v[{position}]" for position, key in enumerate(names)}
        writer = Writer(trees, lambda node: slots[node.id] if node.id else None)
        results = ", ".join([writer.number(tree) for tree in trees])
        body = "".join(f"    {line}\n" for line in [*writer.lines, f"return [{results}]"])
        code = compile(f"def function(v):\n{body}", "<hivstoch>", "exec")
        self._on_floats, self._on_arrays = _define(code, _ON_FLOATS), _define(code, _ON_ARRAYS)

    def __call__(self, values: Sequence[float]) -> list[float]:
        try:
            return self._on_floats(values)
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return [float(value) for value in self._on_arrays(np.array(values, dtype=float))]


def _define(code: Any, functions: Mapping[str, Any]) -> Callable[[Any], list[float]]:
    namespace = {"inf": math.inf, **functions}
    exec(code, namespace)
    return namespace["function"]
