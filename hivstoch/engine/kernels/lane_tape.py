"""Runs a tape with a set of values in each SIMD lane, so that an instruction serves them all."""

from typing import Any

from hivstoch.engine.kernels.primitives.simd import LANES, fabs, greater, lesser, load, store, where
from hivstoch.engine.kernels.primitives.structs import compiled, inlined
from hivstoch.engine.kernels.tape import DOT, IF, MAX, MIN, OVER, SHARE, TIMES, Tape, operate


@compiled
def run_lanes(tape: Tape, first: int, last: int) -> None:
    """Run some instructions. Here each value takes LANES places, and operands are those offsets."""
    v, at = tape.values, tape.operand
    for k in range(first, last):
        op, begin, end = tape.operation[k], tape.operand_from[k], tape.operand_from[k + 1]
        target = (tape.first + k) * LANES
        a = load(v, at[begin])
        if op == DOT:
            result = a * load(v, at[begin + 1])
            for j in range(begin + 2, end, 2):
                result = result + load(v, at[j]) * load(v, at[j + 1])
            if k < tape.constants:
                result = _without_noise(tape, begin, end, result)
        elif op == TIMES:
            result = a * load(v, at[begin + 1])
        elif op in (OVER, SHARE):
            result = where((a == 0.0) & (op == SHARE), a, a / load(v, at[begin + 1]))
        elif op == IF:
            result = where(a != 0.0, load(v, at[begin + 1]), load(v, at[begin + 2]))
        elif op in (MIN, MAX):
            b = load(v, at[begin + 1])
            result = lesser(a, b) if op == MIN else greater(a, b)
        else:
            for lane in range(LANES):
                v[target + lane] = operate(op, v[at[begin] + lane], v[at[end - 1] + lane])
            continue
        store(v, target, result)


@inlined
def _without_noise(tape: Tape, begin: int, end: int, result: Any) -> Any:
    """A constant such as 1 - 0.9 - 0.1 is zero, and not a negative rate."""
    size = fabs(result)
    for j in range(begin, end, 2):
        term = load(tape.values, tape.operand[j]) * load(tape.values, tape.operand[j + 1])
        size = size + fabs(term)
    return where(fabs(result) < 4e-16 * size, 0.0, result)
