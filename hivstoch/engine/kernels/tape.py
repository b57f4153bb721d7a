"""Runs a tape: a list of instructions that works out many expressions, their shared parts once.

It is compiled once for all models, so a large model costs no compiling. An instruction can also be
run in interval arithmetic (Moore 1966), to bound a rate while the counts stay within ranges.
"""

import math

from numba import types

from hivstoch.engine.kernels.primitives.structs import Floats, Ints, Struct, compiled, inlined

# "dot" adds up products of a constant and a value. "share" is a division in which 0/0 is 0.
OPERATIONS = (
    *("dot", "*", "/", "share", "^", "min", "max", "if", "and", "or", "not", "<", "<=", "==", "!="),
    *("abs", "sin", "cos", "exp", "log", "sqrt", "tanh", "floor", "ceil", "expm1", "log1p"),
)
DOT, TIMES, OVER, SHARE, POWER, MIN, MAX, IF, AND, OR, NOT, LESS, AT_MOST, EQUAL, UNEQUAL = range(
    15
)
ABS, SIN, COS, EXP, LOG, SQRT, TANH, FLOOR, CEIL, EXPM1, LOG1P = range(15, 26)
CONSTANTS, EVERYTHING, BOUNDS = -1, -2, -3  # tasks; any other is the number of one output


class Tape(Struct):
    """Instruction k writes to `values[first + k]`. Those before `constants` read only constants."""

    task: Ints
    first: int
    constants: int
    instructions: int
    operation: Ints
    operand_from: Ints
    operand: Ints  # positions in `values`
    needed_from: Ints
    needed: Ints  # for each output: the instructions that it needs, in order
    values: Floats

    # For bounds
    low: Floats
    high: Floats
    width: Floats  # scales the margin by which each count may change
    counts: int
    count: Ints  # their positions
    clock: int  # the position of the time, and of the first and last time of its window
    earliest: int
    latest: int
    bounded: int
    bound: Ints  # the positions of the results that must have finite bounds


SIGNATURE = types.float64(Tape.numba_type)


def entry(tape: Tape) -> float:
    task = tape.task[0]
    if task == BOUNDS:
        # A margin can let a divisor reach zero. The later attempts keep it away, or give no margin.
        for attempt in range(3):
            if _bound_all(tape, tape.width[0] * (attempt < 2), attempt == 1):
                break
        return 0.0
    first, last = (0, tape.constants) if task == CONSTANTS else (tape.constants, tape.instructions)
    if task >= 0:
        first, last = tape.needed_from[task], tape.needed_from[task + 1]
    for at in range(first, last):
        k = tape.needed[at] if task >= 0 else at
        tape.values[tape.first + k] = _value(tape, k)
    for at in range(tape.first + tape.constants if task == CONSTANTS else 0):
        tape.low[at] = tape.high[at] = tape.values[at]
    return 0.0


@inlined
def _value(tape: Tape, k: int) -> float:
    op, v, at = tape.operation[k], tape.values, tape.operand
    first, last = tape.operand_from[k], tape.operand_from[k + 1]
    if op == DOT and k >= tape.constants:
        result = 0.0
        for j in range(first, last, 2):
            result += v[at[j]] * v[at[j + 1]]
        if result == result:
            return result
    if op == DOT:
        result = size = 0.0
        for j in range(first, last, 2):
            # A term with no weight is absent, even if its value is infinite.
            term = v[at[j]] * v[at[j + 1]] if v[at[j]] != 0.0 else 0.0
            result, size = result + term, size + abs(term)
        # A constant such as 1 - 0.9 - 0.1 is zero, and not a negative rate.
        return 0.0 if k < tape.constants and abs(result) < 4e-16 * size else result
    if op == IF:
        return v[at[first + 1]] if v[at[first]] != 0.0 else v[at[first + 2]]
    return operate(op, v[at[first]], v[at[last - 1]])


@compiled
def operate(op: int, a: float, b: float) -> float:
    if op <= POWER:
        if op == TIMES:
            return a * b
        return a**b if op == POWER else 0.0 if op == SHARE and a == 0.0 else a / b
    if op <= MAX:
        return a if a != a or (a < b if op == MIN else a > b) else b
    if op <= NOT:
        yes, also = a != 0.0, b != 0.0
        return 1.0 * (yes and also if op == AND else yes or also if op == OR else not yes)
    if op <= UNEQUAL:
        return 1.0 * (
            a < b if op == LESS else a <= b if op == AT_MOST else (a == b) == (op == EQUAL)
        )
    if op <= COS:
        return abs(a) if op == ABS else math.sin(a) if op == SIN else math.cos(a)
    if op <= SQRT:
        return math.exp(a) if op == EXP else math.log(a) if op == LOG else math.sqrt(a)
    if op in (FLOOR, CEIL):
        return a // 1.0 if op == FLOOR else -(-a // 1.0)
    return math.tanh(a) if op == TANH else math.expm1(a) if op == EXPM1 else math.log1p(a)


@compiled
def _bound_all(tape: Tape, width: float, keeps_sign: bool) -> bool:
    """Give each count a range, and bound every result. Return whether the bounds are finite."""
    low, high = tape.low, tape.high
    for j in range(tape.counts):
        at = tape.count[j]
        count = tape.values[at]
        margin = width * (2.0 + 2.0 * math.sqrt(count) + 0.05 * count) // 1.0
        low[at] = max(count - margin, 0.5 * count * keeps_sign)
        high[at] = count + (0.0 if keeps_sign and count == 0.0 else margin)
    low[tape.clock], high[tape.clock] = tape.values[tape.earliest], tape.values[tape.latest]
    for k in range(tape.constants, tape.instructions):
        least, most = _range(tape, k)
        low[tape.first + k] = least if least == least else -math.inf
        high[tape.first + k] = most if most == most else math.inf
    total = 0.0
    for j in range(tape.bounded):
        total += high[tape.bound[j]]
    return total < math.inf


@inlined
def _range(tape: Tape, k: int) -> tuple[float, float]:
    op, low, high, at = tape.operation[k], tape.low, tape.high, tape.operand
    first, last = tape.operand_from[k], tape.operand_from[k + 1]
    if op == DOT:
        least = most = 0.0
        for j in range(first, last, 2):
            weight, term = low[at[j]], at[j + 1]
            if weight > 0.0:
                least, most = least + weight * low[term], most + weight * high[term]
            elif weight != 0.0:
                least, most = least + weight * high[term], most + weight * low[term]
        return least, most
    a, b, c, d = low[at[first]], high[at[first]], low[at[last - 1]], high[at[last - 1]]
    if op != IF:
        return _range_of(op, a, b, c, d)
    e, f = low[at[first + 1]], high[at[first + 1]]
    if a == b == 0.0:
        return c, d
    return (min(c, e), max(d, f)) if a <= 0.0 <= b else (e, f)


@inlined
def _range_of(op: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """The range of an operation on the ranges [a, b] and [c, d]."""
    is_point = a == b and c == d
    if op == SHARE and a == b == 0.0:
        return 0.0, 0.0
    if not is_point:
        if (op in (OVER, SHARE) and c <= 0.0 <= d) or (op == POWER and a < 0.0 and c < 0.0):
            return (0.0 if a >= 0.0 and c >= 0.0 else -math.inf), math.inf
        if op in (SIN, COS):  # neither changes faster than its argument
            middle = operate(op, 0.5 * (a + b), 0.0)
            return max(middle - 0.5 * (b - a), -1.0), min(middle + 0.5 * (b - a), 1.0)
        if op in (EQUAL, UNEQUAL) and a <= d and c <= b:
            return 0.0, 1.0
    # Every other operation has its extremes at the corners, or where an argument is zero.
    least, most = math.inf, -math.inf
    has_zero = op != TIMES and (a < 0.0 < b or c < 0.0 < d)
    for corner in range(9 if has_zero else 4):
        i, j = (corner // 3, corner % 3) if has_zero else (corner >> 1, corner & 1)
        x = a if i == 0 else b if i == 1 else min(max(0.0, a), b)
        y = c if j == 0 else d if j == 1 else min(max(0.0, c), d)
        value = 0.0 if op == TIMES and (x == 0.0 or y == 0.0) else operate(op, x, y)
        if value != value:
            return -math.inf, math.inf
        least, most = min(least, value), max(most, value)
    return least, most
