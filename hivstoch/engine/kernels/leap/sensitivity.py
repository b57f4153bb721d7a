"""How the hazards and distances on a leap's tape respond to the counts, by the chain rule.

One sweep backwards gives each count's influence. One forwards turns the flows through the counts
into the mean, variance and turnover of every result.
"""

from typing import Any

from hivstoch.engine.kernels.leap.job import Leap
from hivstoch.engine.kernels.primitives.simd import (
    LANES,
    align_stack,
    fabs,
    filled,
    fma,
    larger,
    load,
    smaller,
    store,
    where,
)
from hivstoch.engine.kernels.primitives.structs import compiled, inlined
from hivstoch.engine.kernels.tape import (
    CEIL,
    DOT,
    FLOOR,
    IF,
    MAX,
    MIN,
    OVER,
    POWER,
    SHARE,
    TIMES,
    operate,
)

HUGE = 1e30  # stands for an infinite derivative or influence, and can be multiplied by zero


@compiled
def spread_influence(leap: Leap) -> None:
    """Fill in `partials`, and `influence` from the outputs' `weight`."""
    align_stack()
    v, at, influence = leap.values, leap.operand, leap.influence
    zero = filled(0.0)
    for cell in range(leap.cells):
        store(influence, leap.first_cell + cell * LANES, zero)
    for m in range(leap.moving_instructions):
        store(influence, (leap.first + leap.moving[m]) * LANES, zero)
    for index in range(leap.events + leap.distances):
        _raise_influence(leap, leap.output[index], load(leap.weight, index * LANES))
    for m in range(leap.moving_instructions - 1, -1, -1):
        k = leap.moving[m]
        op, begin, end = leap.operation[k], leap.operand_from[k], leap.operand_from[k + 1]
        own = smaller(load(influence, (leap.first + k) * LANES), HUGE)
        if op == DOT:
            for j in range(begin, end, 2):
                _raise_influence(leap, at[j + 1], own * fabs(_weight(leap, k, j)))
            continue
        first, last = at[max(begin, end - 2)], at[end - 1]
        a, b = load(v, first), load(v, last)
        by_first, by_last = _partials(leap, k, m, a, b)
        store(leap.partials, 2 * m * LANES, by_first)
        store(leap.partials, (2 * m + 1) * LANES, by_last)
        # At zero, I*J and I^2 have no slope, and yet the first person changes them entirely.
        if op == TIMES and leap.is_moving[first // LANES] and leap.is_moving[last // LANES]:
            by_first = where((a == 0.0) & (b == 0.0), HUGE, by_first)
            by_last = where((a == 0.0) & (b == 0.0), HUGE, by_last)
        elif op == POWER or op > IF:
            by_first = where(a == 0.0, HUGE, by_first)
        _raise_influence(leap, first, own * fabs(by_first))
        _raise_influence(leap, last, own * fabs(by_last))


@inlined
def _raise_influence(leap: Leap, at: int, influence: Any) -> None:
    if leap.is_moving[at // LANES]:
        store(leap.influence, at, larger(influence, load(leap.influence, at)))


@inlined
def _weight(leap: Leap, k: int, j: int) -> Any:
    return (
        filled(leap.shared_weight[j]) if leap.is_shared[k] else load(leap.values, leap.operand[j])
    )


@inlined
def _partials(leap: Leap, k: int, m: int, a: Any, b: Any) -> tuple[Any, Any]:
    """Return the derivatives of instruction k by its last two operands, `a` and `b`."""
    op, result = leap.operation[k], load(leap.values, (leap.first + k) * LANES)
    if op == TIMES:
        by_a, by_b = b, a
    elif op in (OVER, SHARE):
        by_a = 1.0 / b
        by_b = -result * by_a
    elif op in (IF, MIN, MAX):
        test = load(leap.values, leap.operand[leap.operand_from[k]])
        by_a = where(test != 0.0 if op == IF else result == a, 1.0, 0.0)
        by_b = 1.0 - by_a
    else:
        for lane in range(LANES):
            _difference(leap, k, 2 * m * LANES + lane, lane)
        by_a, by_b = load(leap.partials, 2 * m * LANES), load(leap.partials, (2 * m + 1) * LANES)
    return _finite(by_a), _finite(by_b)


@compiled
def _difference(leap: Leap, k: int, target: int, lane: int) -> None:
    """Find the derivatives of a function or a power in one lane, by a finite difference."""
    op, first, last = leap.operation[k], leap.operand_from[k], leap.operand_from[k + 1] - 1
    a, b = leap.values[leap.operand[first] + lane], leap.values[leap.operand[last] + lane]
    result, by_a, by_b = leap.values[(leap.first + k) * LANES + lane], 1.0, 0.0
    if op not in (FLOOR, CEIL):  # a staircase counts as its smooth outline
        step = 1e-7 * abs(a) + 1e-12
        by_a = (operate(op, a + step, b) - result) / step
    if op == POWER and leap.is_moving[leap.operand[last] // LANES]:
        by_b = (operate(op, a, b + 1e-7) - result) * 1e7
    leap.partials[target], leap.partials[target + LANES] = by_a, by_b


@inlined
def _finite(value: Any) -> Any:
    return where(fabs(value) < HUGE, value, where(value == value, HUGE, 0.0))


@compiled
def spread_flows(leap: Leap) -> None:
    """Fill in the `slope`, `variance` and `turnover` of the tape's results, from the cells'.

    The last two treat the cells as independent, which overstates them for a move within a sum.
    """
    align_stack()
    at, zero = leap.operand, filled(0.0)
    for m in range(leap.moving_instructions):
        k = leap.moving[m]
        begin, end, sums = leap.operand_from[k], leap.operand_from[k + 1], (zero, zero, zero)
        if leap.operation[k] == DOT:
            for j in range(begin, end, 2):
                sums = _add_term(leap, sums, _weight(leap, k, j), at[j + 1])
        else:
            by_first = load(leap.partials, 2 * m * LANES)
            sums = _add_term(leap, sums, by_first, at[max(begin, end - 2)])
            sums = _add_term(leap, sums, load(leap.partials, (2 * m + 1) * LANES), at[end - 1])
        target = (leap.first + k) * LANES
        store(leap.slope, target, sums[0])
        store(leap.variance, target, sums[1])
        store(leap.turnover, target, sums[2])


@inlined
def _add_term(leap: Leap, sums: Any, partial: Any, at: int) -> tuple[Any, Any, Any]:
    return (
        fma(partial, load(leap.slope, at), sums[0]),
        fma(partial * partial, load(leap.variance, at), sums[1]),
        fma(fabs(partial), load(leap.turnover, at), sums[2]),
    )
