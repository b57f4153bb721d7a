"""Uniform and waiting-time samplers. A `stream` points to the generator's four words."""

import math

from hivstoch.engine.kernels.primitives.rng import draw, minus_log
from hivstoch.engine.kernels.primitives.structs import Floats, compiled, inlined

GAMMA, WEIBULL, LOGNORMAL, FIXED = range(4)


@inlined
def uniform(stream: Floats) -> float:
    value, stream[0], stream[1], stream[2], stream[3] = draw(
        stream[0], stream[1], stream[2], stream[3]
    )
    return value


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
