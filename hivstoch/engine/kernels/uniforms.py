"""One uniform draw from each of many streams, for the actions that pick people by chance."""

from numba import types

from hivstoch.engine.kernels.job import Uniforms
from hivstoch.engine.kernels.primitives.samplers import uniform
from hivstoch.engine.kernels.primitives.structs import offset_by

SIGNATURE = types.float64(Uniforms.numba_type)


def entry(draws: Uniforms) -> float:
    for k in range(draws.count):
        draws.values[k] = uniform(offset_by(draws.streams, 4 * k))
    return 0.0
