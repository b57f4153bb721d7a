"""Uniform, Poisson and waiting-time samplers. A `stream` points to the generator's four words."""

import math

from hivstoch.engine.kernels.primitives.rng import draw, minus_log
from hivstoch.engine.kernels.primitives.structs import Floats, compiled, inlined

POISSON_CUT = 10.0  # the transformed rejection method is proved from this mean upwards
GAMMA, WEIBULL, LOGNORMAL, FIXED = range(4)


@inlined
def uniform(stream: Floats) -> float:
    value, stream[0], stream[1], stream[2], stream[3] = draw(
        stream[0], stream[1], stream[2], stream[3]
    )
    return value


@compiled
def poisson(stream: Floats, mean: float) -> float:
    """Return a Poisson draw, by inversion if the mean is small.

    Otherwise by transformed rejection (PTRS; Hörmann 1993, Insur. Math. Econ. 12:39).
    """
    if not mean > 0.0:
        return 0.0
    if mean < POISSON_CUT:
        left, term, count = uniform(stream), math.exp(-mean), 0.0
        while left > term and term > 0.0:
            left -= term
            count += 1.0
            term *= mean / count
        return count if term > 0.0 else 0.0
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    squeeze = 0.9277 - 3.6224 / (b - 2.0)
    while True:
        centred, height = uniform(stream) - 0.5, uniform(stream)
        margin = 0.5 - abs(centred)
        count = float(math.floor((2.0 * a / margin + b) * centred + mean + 0.43))
        if margin >= 0.07 and height <= squeeze:
            return count
        if count < 0.0 or (margin < 0.013 and height > margin):
            continue
        hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
        if _is_under_poisson(height * hat, count, mean):
            return count


@inlined
def _is_under_poisson(height: float, count: float, mean: float) -> bool:
    """Return whether `height` is at most the Poisson probability of `count`.

    From 30 up this uses Stirling's series, arranged so that no large terms cancel at a huge mean.
    """
    if count < 30.0:
        return math.log(height) <= count * math.log(mean) - mean - math.lgamma(count + 1.0)
    excess, inverse = count - mean, 1.0 / count
    series = inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260))
    exponent = excess - count * math.log1p(excess / mean) - series
    return -minus_log(height * math.sqrt(math.tau * count)) <= exponent


@inlined
def _normal(stream: Floats) -> float:
    """Return a standard normal draw, by the Box-Muller transform."""
    return math.sqrt(2.0 * minus_log(uniform(stream))) * math.cos(math.tau * uniform(stream))


@compiled
def _gamma(stream: Floats, shape: float) -> float:
    """Return a gamma draw of scale 1 (Marsaglia and Tsang 2000, ACM Trans. Math. Softw. 26:363).

    Their method needs a shape of 1 or more. A smaller shape is drawn at shape + 1 and multiplied by
    a uniform to the power 1/shape.
    """
    factor = uniform(stream) ** (1.0 / shape) if shape < 1.0 else 1.0
    centre = shape + (shape < 1.0) - 1.0 / 3.0
    while True:
        normal = _normal(stream)
        root = 1.0 + normal / math.sqrt(9.0 * centre)
        cube = root * root * root
        if cube > 0.0:
            bound = 0.5 * normal * normal + centre * (1.0 - cube + math.log(cube))
            if -minus_log(uniform(stream)) < bound:
                return factor * centre * cube


@compiled
def waiting_time(stream: Floats, family: int, shape: float, scale: float) -> float:
    """Draw a waiting time. If log-normal, `shape` is its logarithm's sd and `scale` its median."""
    if family == GAMMA:
        return scale * _gamma(stream, shape)
    if family == WEIBULL:
        return scale * minus_log(uniform(stream)) ** (1.0 / shape)
    if family == LOGNORMAL:
        return scale * math.exp(shape * _normal(stream))
    return scale
