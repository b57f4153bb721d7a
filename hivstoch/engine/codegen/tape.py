"""Turns large expressions into a tape of instructions, for `kernels/tape.py` to run.

A sum over groups, or a row of a contact matrix, becomes one instruction that loops over its terms.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from hivstoch.engine.codegen import cache
from hivstoch.engine.kernels import tape as kernel
from hivstoch.expressions.printer import Function
from hivstoch.expressions.tree import Expr, walk

_CODES = {op: code for code, op in enumerate(kernel.OPERATIONS)}
_MOST_PYTHON_NODES = 1500  # beyond this, a tape is quicker than Python although numba must load


def ragged(field: str, items: Sequence[Sequence[int]]) -> dict[str, np.ndarray]:
    """Return a list of lists as the two arrays of a Struct, `<field>_from` and `<field>`."""
    starts = np.cumsum([0, *map(len, items)], dtype=np.int64)
    return {f"{field}_from": starts, field: np.fromiter(chain.from_iterable(items), np.int64)}


class Program:
    """The instructions for `trees`, whose `outputs` are positions in an array of `size` values.

    The first `inputs` values are the caller's, and `positions` says which name each is. Only those
    in `varying` change between one run of the constant instructions and the next.
    A division of zero by a varying value is zero, as a share of an empty group is.
    """

    def __init__(
        self,
        trees: Sequence[Expr],
        positions: Mapping[str, int],
        inputs: int,
        varying: Collection[str],
    ) -> None:
        self._positions, self._inputs = positions, inputs
        # While it is built, a value is known by its place in these lists, after the inputs.
        self._steps: list[tuple[Any, ...]] = [()] * inputs
        self._varies = [False] * inputs
        for key in varying:
            self._varies[positions[key]] = True
        self._known: dict[Any, int] = {}
        results, self._sizes = [], []
        for tree in trees:
            results.append(self._node(tree))
            self._sizes.append(len(self._steps))
        kinds = [
            0 if len(step) < 2 else 1 + varies
            for step, varies in zip(self._steps, self._varies, strict=True)
        ]
        order = np.argsort(kinds, kind="stable")
        place = np.argsort(order)
        self.size, self.outputs = len(order), place[results]
        self._varying_by = np.cumsum(np.equal(kinds, 2))
        self._first, constants = kinds.count(0), kinds.count(1)
        self._numbers = [self._steps[k][0] for k in order[inputs : self._first]]
        steps = [self._steps[k] for k in order[self._first :]]
        operands = ragged("operand", [step[1:] for step in steps])
        self._fields: dict[str, Any] = operands | {
            "operand": place[operands["operand"]],
            "operation": np.array([step[0] for step in steps], np.int64),
            "first": self._first,
            "constants": constants,
            "instructions": len(steps),
        }
        self._known, self._steps = {}, []

    def _step(self, *step: Any) -> int:
        """Return the place of a number, or of an operation on the values at other places."""
        if step not in self._known:
            self._known[step] = len(self._steps)
            self._steps.append(step)
            self._varies.append(any(map(self._varies.__getitem__, step[1:])))
        return self._known[step]

    def _node(self, node: Expr) -> int:
        if node not in self._known:
            self._known[node] = self._build(node)
        return self._known[node]

    def _build(self, node: Expr) -> int:
        op = node.op
        if not node.args:
            return self._positions[node.id] if node.id else self._step(node.value)
        if op in ("+", "neg"):
            terms = (self._term(arg) for arg in (node.args if op == "+" else [node]))
            return self._step(kernel.DOT, *chain.from_iterable(terms))
        args = [self._node(arg) for arg in node.args]
        if op in (">", ">="):
            return self._step(_CODES[op.replace(">", "<")], *args[::-1])
        if op == "/" and self._varies[args[1]]:
            return self._step(kernel.SHARE, *args)
        if op == "if" or len(args) == 1:
            return self._step(_CODES[op], *args)
        return self._chain(
            _CODES[op], sorted(args, key=self._varies.__getitem__) if op == "*" else args
        )

    def _chain(self, code: int, args: list[int]) -> int:
        return reduce(lambda a, b: self._step(code, a, b), args) if args else self._step(1.0)

    def _term(self, node: Expr) -> tuple[int, int]:
        """Return a term of a sum as a constant weight and the value that it multiplies."""
        above: tuple[list[int], list[int]] = ([], [])  # constant, and varying
        below: tuple[list[int], list[int]] = ([], [])
        waiting = [(node, above)]
        while waiting:
            part, side = waiting.pop()
            if part.op == "neg":
                above[0].append(self._step(-1.0))
            if part.op in ("neg", "*"):
                waiting += [(arg, side) for arg in part.args[::-1]]
            elif part.op == "/" and side is above:
                waiting += [(part.args[1], below), (part.args[0], above)]
            else:
                place = self._node(part)
                side[self._varies[place]].append(place)
        weight, value = (self._chain(kernel.TIMES, factors) for factors in above)
        if below[0]:
            weight = self._step(kernel.OVER, weight, self._chain(kernel.TIMES, below[0]))
        if below[1]:
            value = self._step(kernel.SHARE, value, self._chain(kernel.TIMES, below[1]))
        return weight, value

    def instructions_for(self, outputs: int) -> int:
        """Return how many of the instructions, from the first on, give the first `outputs`."""
        return self._fields["constants"] + int(self._varying_by[self._sizes[outputs - 1] - 1])

    def needs(self) -> list[list[int]]:
        """Return, for each output, the varying instructions that it rests on."""
        fields, first = self._fields, self._first + self._fields["constants"]
        lists = np.split(fields["operand"], fields["operand_from"][1:-1])
        reads = {
            self._first + k: some[some >= first].tolist()
            for k, some in enumerate(lists)
            if self._first + k >= first
        }
        found = []
        for output in self.outputs.tolist():
            seen = fresh = {output} & reads.keys()
            while fresh:
                fresh = set().union(*map(reads.__getitem__, fresh)) - seen
                seen = seen | fresh
            found.append([place - self._first for place in sorted(seen)])
        return found

    def moved_by(self, inputs: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the instructions whose results change smoothly with some inputs, and a mask of
        all the values that do. A comparison or a logical operation does not."""
        fields, is_moving = self._fields, np.zeros(self.size, np.int64)
        is_moving[list(inputs)] = 1
        starts = fields["operand_from"]
        for k in range(fields["constants"], fields["instructions"]):
            if not kernel.AND <= fields["operation"][k] <= kernel.UNEQUAL:
                operands = fields["operand"][starts[k] : starts[k + 1]]
                is_moving[self._first + k] = is_moving[operands].any()
        return np.flatnonzero(is_moving[self._first :]), is_moving

    def operands_of(self, instructions: Sequence[int] | slice) -> int:
        """Return the work in some instructions, counted in operands."""
        return int(np.diff(self._fields["operand_from"])[instructions].sum())

    def lane_fields(self, values: np.ndarray) -> dict[str, Any]:
        """Return the fields of a tape for SIMD lanes, whose `values` have a column for each."""
        values[:] = 0.0
        values[self._inputs : self._first] = np.array(self._numbers)[:, None]
        return self._fields | {
            "is_shared": np.zeros(self._fields["instructions"], np.int64),
            "shared_weight": np.zeros(len(self._fields["operand"])),
            "values": values,
            "operand": self._fields["operand"] * values.shape[1],
        }

    def tape(self, **fields: Any) -> kernel.Tape:
        """Return a tape with its own values, so that each thread can have one."""
        values = np.zeros(self.size)
        values[self._inputs : self._first] = self._numbers
        ranges = {"low": values.copy(), "high": values.copy()}
        return kernel.Tape(
            task=np.zeros(1, np.int64), values=values, **ranges, **self._fields, **fields
        )


class TapeFunction:
    """Like `Function`, for large expressions. The first `varying` names change from call to call;
    work that rests only on the others is done again only when they do."""

    def __init__(self, trees: Sequence[Expr], names: Sequence[str], varying: int) -> None:
        positions = {key: position for position, key in enumerate(names)}
        program = Program(trees, positions, len(names), names[:varying])
        self._tape, self._outputs, self._run = program.tape(), program.outputs, cache.driver("tape")
        self._varying, self._inputs = varying, len(names)
        self._constants: Sequence[float] | None = None

    def __call__(self, values: Sequence[float]) -> list[float]:
        return self.at(values[: self._varying], values[self._varying :]).tolist()

    def at(self, varying: Sequence[float] | np.ndarray, constants: Sequence[float]) -> np.ndarray:
        tape = self._tape
        if constants is not self._constants and list(constants) != self._constants:
            tape.values[self._varying : self._inputs], tape.task[0] = constants, kernel.CONSTANTS
            self._run(tape)
        self._constants = constants if isinstance(constants, list) else list(constants)
        tape.values[: self._varying], tape.task[0] = varying, kernel.EVERYTHING
        self._run(tape)
        return tape.values[self._outputs]


def is_large(trees: Sequence[Expr]) -> bool:
    """Return whether some expressions are large enough to be worth a tape."""
    return any(count > _MOST_PYTHON_NODES for count, _ in enumerate(walk(*trees)))


def compiled_function(
    trees: Sequence[Expr], names: Sequence[str], varying: int
) -> Function | TapeFunction:
    """Return `trees` as a function of a list of the values of `names`, by the quicker route."""
    return TapeFunction(trees, names, varying) if is_large(trees) else Function(trees, names)
