"""Values and first derivatives of large expressions, by reverse-mode automatic differentiation.

Nodes with the same operator and depth are worked out together as arrays, and the chain rule is a
product of sparse matrices. See Griewank and Walther 2008, Evaluating Derivatives, chapter 9.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from scipy.sparse import csr_array

from hivstoch.expressions.evaluate import derivative, evaluate, evaluate_all
from hivstoch.expressions.tree import Expr, call, name, walk


class Gradients:
    """`trees` as functions of `names`, with derivatives by the first `varying` of them.

    A quotient of two zeros is zero, as a share of an empty group is.
    """

    def __init__(self, trees: Sequence[Expr], names: Sequence[str], varying: int) -> None:
        nodes = list(walk(*trees))
        numbers = [node for node in nodes if node.op == "num"]
        inner = sorted((node for node in nodes if node.args), key=_kind)
        place = {node: k for k, node in enumerate([*map(name, names), *numbers, *inner])}
        self.size, self._varying = len(place), varying
        self._numbers = np.array([node.value for node in numbers])
        self._groups: list[tuple[str, slice, np.ndarray, np.ndarray]] = []
        varies, first = np.arange(self.size) < varying, len(names) + len(numbers)
        steps = np.zeros(self.size, dtype=int)  # the longest path down to a varying name
        columns, lengths = [np.arange(varying)], [varies[:first] * 1]
        for (_, op, _), group in groupby(inner, _kind):
            args = np.array([[place[arg] for arg in node.args] for node in group])
            span, edges = slice(first, first + len(args)), varies[args]
            varies[span], steps[span] = edges.any(axis=1), ((steps[args] + 1) * edges).max(axis=1)
            self._groups.append((op, span, args.T.copy(), edges))
            columns.append(args[edges])
            lengths.append(edges.sum(axis=1))
            first = span.stop
        self._edges = np.concatenate(columns), np.append(0, np.concatenate(lengths).cumsum())
        self._outputs = np.array([place[tree] for tree in trees], dtype=int)
        self._steps = int(steps.max(initial=0))

    def values(self, point: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the value of each tree."""
        return self._forward(point)[self._outputs]

    def jacobian(self, point: Sequence[float] | np.ndarray) -> csr_array:
        """Return the derivatives, with a row for each tree and a column for each varying name."""
        values, slopes = self._forward(point), [np.ones(self._varying)]
        with np.errstate(all="ignore"):
            for op, span, args, edges in self._groups:
                if edges.any():
                    slopes.append(_partials(op, values[args], values[span]).T[edges])
        local = csr_array((np.concatenate(slopes), *self._edges), (self.size,) * 2, copy=True)
        local.eliminate_zeros()  # a branch that is not taken may have no derivative
        found = local[self._outputs]
        for _ in range(self._steps - 1):
            found = found @ local
        found = found[:, : self._varying]
        found.sum_duplicates()
        return found

    def _forward(self, point: Sequence[float] | np.ndarray) -> np.ndarray:
        values = np.empty(self.size)
        values[: len(point) + len(self._numbers)] = np.append(point, self._numbers)
        with np.errstate(all="ignore"):
            for op, span, args, _ in self._groups:
                values[span] = _value(op, values[args])
        return values


def _kind(node: Expr) -> tuple[int, str, int]:
    return node.depth, node.op, len(node.args)


def _general(op: str, args: np.ndarray) -> tuple[Expr, dict[str, np.ndarray]]:
    """Return `op` applied to a name for each row of `args`, and the values of those names."""
    rows = {f"x{k}": row for k, row in enumerate(args)}
    return call(op, *map(name, rows)), rows


def _value(op: str, args: np.ndarray) -> np.ndarray:
    if op in ("+", "*"):
        return args.sum(axis=0) if op == "+" else args.prod(axis=0)
    if op == "/":
        return np.where(args[0] == 0, 0.0, args[0] / args[1])
    return evaluate(*_general(op, args))


def _partials(op: str, args: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Return the derivative of `result` by each row of `args`."""
    if op == "+":
        return np.ones_like(args)
    if op == "*":
        return np.array([args[:k].prod(0) * args[k + 1 :].prod(0) for k in range(len(args))])
    if op == "/":
        return np.where(args.any(axis=0), [1 / args[1], -result / args[1]], 0.0)
    tree, rows = _general(op, args)
    slopes = evaluate_all((derivative(tree, key) for key in rows), rows)
    return np.array(np.broadcast_arrays(result, *slopes)[1:])
