"""Leaps the two sides of a comparison together (Anderson and Higham 2012, Multiscale Model. Simul.
10:146).

An event that both sides have comes as three: in both, in the first alone, and in the second alone.
Their rates have kinks, so the step is chosen from each side's whole rate, and split only to fire.
"""

from hivstoch.engine.kernels.leap.job import Leap
from hivstoch.engine.kernels.primitives.simd import LANES, load, smaller, store
from hivstoch.engine.kernels.primitives.structs import Floats, inlined


@inlined
def split_pairs(leap: Leap, rates: Floats) -> None:
    """Give each event in both sides the smaller of their `rates`, and leave them the excess."""
    for k in range(leap.pairs):
        at = leap.pair[k]
        first, second = load(rates, at + LANES), load(rates, at + 2 * LANES)
        shared = smaller(first, second)
        store(rates, at, shared)
        store(rates, at + LANES, first - shared)
        store(rates, at + 2 * LANES, second - shared)
