"""Poisson and binomial samplers for SIMD lanes, exact in distribution.

`streams` points to four rows of LANES words. A lane's stream advances only when that lane draws, so
its numbers never depend on what the other lanes hold.
"""

import math
from typing import Any

from hivstoch.engine.kernels.primitives.rng import draw, exp_minus, minus_log, sine_of_turns
from hivstoch.engine.kernels.primitives.simd import (
    LANES,
    align_stack,
    bitmap,
    fabs,
    filled,
    floor,
    fma,
    lane_of,
    larger,
    load,
    lowest_bit,
    negate,
    smaller,
    sqrt,
    store,
    where,
    with_lane,
)
from hivstoch.engine.kernels.primitives.structs import Floats, compiled, inlined

SEARCHED_MEAN = 12.0  # below this mean, inversion searches upwards from zero
_MOST_STEPS = 150  # of such a search; only rounding can take it further


@inlined
def _advance(streams: Floats, drawing: Any, a: Any, b: Any, c: Any, d: Any) -> None:
    store(streams, 0, where(drawing, a, load(streams, 0)))
    store(streams, LANES, where(drawing, b, load(streams, LANES)))
    store(streams, 2 * LANES, where(drawing, c, load(streams, 2 * LANES)))
    store(streams, 3 * LANES, where(drawing, d, load(streams, 3 * LANES)))


@inlined
def uniform(streams: Floats, drawing: Any) -> Any:
    """Return uniform draws, which are used up only in the `drawing` lanes."""
    value, a, b, c, d = draw(
        load(streams, 0), load(streams, LANES), load(streams, 2 * LANES), load(streams, 3 * LANES)
    )
    _advance(streams, drawing, a, b, c, d)
    return value


@inlined
def _normals(first: Any, second: Any) -> tuple[Any, Any]:
    """Turn two uniform draws into two standard normal ones, by the Box-Muller transform."""
    radius, turns = sqrt(2.0 * minus_log(first)), second - 0.5
    cosine = sine_of_turns(0.25 - fabs(turns))
    sine = sine_of_turns(larger(smaller(turns, 0.5 - turns), -0.5 - turns))
    return radius * cosine, radius * sine


@compiled
def poissons(streams: Floats, drawing: Any, means: Floats, size: int) -> None:
    """Replace each of `size` vectors of `means` by Poisson draws, made by inversion.

    A mean that is not positive gives zero. Only the `drawing` lanes use up their streams.
    """
    align_stack()
    a, b = load(streams, 0), load(streams, LANES)
    c, d = load(streams, 2 * LANES), load(streams, 3 * LANES)
    spare = first = second = filled(0.5)
    for k in range(size):
        mean, count = load(means, k * LANES), filled(0.0)
        small = where(mean < SEARCHED_MEAN, larger(mean, 0.0), 0.0)
        level, a, b, c, d = draw(a, b, c, d)
        if bitmap(small > 0.0):
            count = _searched_poisson(level, small)
        if k % 2 == 0:  # two normal draws come from each pair of uniform ones
            first, a, b, c, d = draw(a, b, c, d)
            second, a, b, c, d = draw(a, b, c, d)
            following = load(means, min(k + 1, size - 1) * LANES)
            if bitmap(larger(mean, following) >= SEARCHED_MEAN):
                first, spare = _normals(first, second)
        if bitmap(mean >= SEARCHED_MEAN):
            large = poisson_quantile(spare if k % 2 else first, mean)
            count = where(mean >= SEARCHED_MEAN, large, count)
        store(means, k * LANES, count)
    _advance(streams, drawing, a, b, c, d)


@inlined
def _searched_poisson(level: Any, mean: Any) -> Any:
    """Count the cumulative probabilities that are below `level`, two at each turn of the loop."""
    term, count = exp_minus(mean), filled(0.0)
    left = level - term
    for steps in range(1, _MOST_STEPS, 2):
        if bitmap(left > 0.0) == 0:
            return count
        term = term * (mean * (1.0 / steps))
        count = count + (where(left > 0.0, 1.0, 0.0) + where(left > term, 1.0, 0.0))
        left, term = left - term, term * (mean * (1.0 / (steps + 1)))
        left = left - term
    return where(left > 0.0, 0.0, count)


@inlined
def poisson_quantile(normal: Any, mean: Any) -> Any:
    """Return the Poisson quantile at the probability of a normal quantile, for a large mean.

    An asymptotic expansion gives it, unless that falls within its error bound of a whole number
    (Giles 2016, ACM Trans. Math. Softw. 42:7). The probabilities are then added up instead.
    """
    sd, whole, square = sqrt(mean), floor(mean), normal * normal
    ratio = 1.0 / sd
    skew = fma(square, 1.0 / 6.0, 1.0 / 3.0) * fma(normal * ratio, -1.0 / 12.0, 1.0)
    excess = fma(sd, normal, skew + (mean - whole))
    error = fma(fma(square, 1.0 / 160.0, 1.0 / 80.0), square, 1.0 / 40.0) * (ratio * ratio)
    count = whole + floor(excess + error)
    is_close = floor(excess - error) != floor(excess + error)
    doubtful = bitmap((mean >= SEARCHED_MEAN) & (is_close | (square > 0.64 * mean)))
    while doubtful:
        lane = lowest_bit(doubtful)
        exact = _summed_quantile(lane_of(normal, lane), lane_of(mean, lane))
        count, doubtful = with_lane(count, lane, exact), doubtful & (doubtful - 1)
    return count


@compiled
def _summed_quantile(normal: float, mean: float) -> float:
    """Add up Poisson probabilities, from 10 sd below the mean, until they reach the normal's."""
    count = max(mean - 10.0 * math.sqrt(mean), 0.0) // 1.0
    term = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1.0))
    left = 0.5 * math.erfc(-normal * math.sqrt(0.5)) - term
    while left > 0.0 and (count < mean or term > 1e-18):
        count += 1.0
        term *= mean / count
        left -= term
    return count


@compiled
def binomial(streams: Floats, trials: Any, chance: Any) -> Any:
    """Return binomial draws: how many of `trials` uniform numbers are below `chance`.

    While the mean is large, the order statistic nearest `chance` is drawn from its beta
    distribution, which settles all the trials on one side of it (Devroye 1986, Non-Uniform Random
    Variate Generation, section X.4.3). The rest are found by inversion.
    """
    align_stack()
    count = filled(0.0)
    while True:
        is_flipped = chance > 0.5
        rarer = where(is_flipped, 1.0 - chance, chance)
        is_large = trials * rarer >= SEARCHED_MEAN
        if bitmap(is_large) == 0:
            found = _searched_binomial(streams, trials, rarer)
            return count + where(is_flipped, trials - found, found)
        rank = floor(trials * chance)
        below = _gamma(streams, rank, is_large)
        split = below / (below + _gamma(streams, trials + 1.0 - rank, is_large))
        succeed, fail = is_large & (split <= chance), is_large & (split > chance)
        count = count + where(succeed, rank, 0.0)
        trials = where(succeed, trials - rank, where(fail, rank - 1.0, trials))
        chance = where(succeed, (chance - split) / (1.0 - split), chance / where(fail, split, 1.0))


@inlined
def _searched_binomial(streams: Floats, trials: Any, chance: Any) -> Any:
    is_drawn = trials * chance > 0.0
    chance, count = where(is_drawn, chance, 0.0), filled(0.0)
    if bitmap(is_drawn) == 0:
        return count
    rest = 1.0 - chance
    # The second term restores what rounding took from `rest`, which matters over many trials.
    term = exp_minus(trials * (minus_log(rest) + (chance - (1.0 - rest)) / rest))
    left, odds, steps = uniform(streams, is_drawn) - term, chance / rest, 0
    while bitmap(left > 0.0) and steps < _MOST_STEPS:
        count = count + where(left > 0.0, 1.0, 0.0)
        term = term * (odds * (trials - steps) * (1.0 / (steps + 1)))
        left, steps = left - term, steps + 1
    return where(left > 0.0, 0.0, count)


@compiled
def _gamma(streams: Floats, shape: Any, wanted: Any) -> Any:
    """Return gamma draws of a shape of 1 or more (Marsaglia and Tsang 2000), where `wanted`."""
    centre = found = where(wanted, shape - 1.0 / 3.0, 1.0)
    while bitmap(wanted):
        normal = _normals(uniform(streams, wanted), uniform(streams, wanted))[0]
        root = 1.0 + normal / sqrt(9.0 * centre)
        cube = root * root * root
        bound = 0.5 * normal * normal + centre * (1.0 - cube - minus_log(cube))
        is_kept = wanted & (cube > 0.0) & (-minus_log(uniform(streams, wanted)) < bound)
        found, wanted = where(is_kept, centre * cube, found), wanted & negate(is_kept)
    return found
