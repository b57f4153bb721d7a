"""Runs a tape with a set of values in each SIMD lane, so that an instruction serves them all."""

from typing import Any

from hivstoch.engine.kernels.primitives.simd import (
    LANES,
    align_stack,
    bitmap,
    fabs,
    greater,
    lesser,
    load,
    store,
    where,
)
from hivstoch.engine.kernels.primitives.structs import Floats, Ints, compiled, inlined
from hivstoch.engine.kernels.tape import DOT, IF, MAX, MIN, OVER, SHARE, TIMES, Tape, operate


class LaneTape(Tape):
    """A tape on which each value takes LANES places, and operands are the offsets of those."""

    is_shared: Ints  # for each instruction: whether it is a sum with the same weights in all lanes
    shared_weight: Floats  # if so, beside `operand`: those weights, which take far less room


@compiled
def run_constants(tape: LaneTape) -> None:
    """Work out the constants, and find the sums whose weights are the same in all lanes."""
    run_lanes(tape, 0, tape.constants)
    for k in range(tape.constants, tape.instructions):
        differing = 0
        for j in range(tape.operand_from[k], tape.operand_from[k + 1], 2):
            weight = tape.shared_weight[j] = tape.values[tape.operand[j]]
            differing |= bitmap(load(tape.values, tape.operand[j]) != weight)
        tape.is_shared[k] = tape.operation[k] == DOT and differing == 0


@compiled
def run_lanes(tape: LaneTape, first: int, last: int) -> None:
    """Run the instructions from `first` up to `last`."""
    align_stack()
    v, at = tape.values, tape.operand
    for k in range(first, last):
        op, begin, end = tape.operation[k], tape.operand_from[k], tape.operand_from[k + 1]
        target = (tape.first + k) * LANES
        if tape.is_shared[k]:
            total = tape.shared_weight[begin] * load(v, at[begin + 1])
            for j in range(begin + 2, end, 2):
                total = total + tape.shared_weight[j] * load(v, at[j + 1])
            store(v, target, total)
            continue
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
def _without_noise(tape: LaneTape, begin: int, end: int, result: Any) -> Any:
    """A constant such as 1 - 0.9 - 0.1 is zero, and not a negative rate."""
    size = fabs(result)
    for j in range(begin, end, 2):
        term = load(tape.values, tape.operand[j]) * load(tape.values, tape.operand[j + 1])
        size = size + fabs(term)
    return where(fabs(result) < 4e-16 * size, 0.0, result)
