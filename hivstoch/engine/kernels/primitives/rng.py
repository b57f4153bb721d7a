"""Uniform draws and the functions that shape them, for one stream or for a stream in each lane.

The generator is xoshiro256+, the form meant for floating-point numbers (Blackman and Vigna 2021,
ACM Trans. Math. Softw. 47:36): its few weak bits are the lowest, which are dropped. Its four words
are kept as the bits of doubles, so that they travel with the rest of a replicate's state.
"""

from typing import Any

from hivstoch.engine.kernels.primitives.simd import as_bits, fma, from_bits, shift_down
from hivstoch.engine.kernels.primitives.structs import inlined

_ONE = 0x3FF0000000000000  # the bits of 1.0
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)
_TWO_TO_52 = 0x4330000000000000
_FRACTION = (1 << 52) - 1


@inlined
def draw(s0: Any, s1: Any, s2: Any, s3: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Return a uniform draw strictly between 0 and 1, and the generator's next four words."""
    a, b, c, d = as_bits(s0), as_bits(s1), as_bits(s2), as_bits(s3)
    word = a + d
    c, d = c ^ a, d ^ b
    a, b, c = a ^ d, b ^ c, c ^ (b << 17)
    d = (d << 45) | shift_down(d, 19)
    uniform = from_bits(shift_down(word, 12) | _ONE) - (1.0 - 2.0**-53)
    return uniform, from_bits(a), from_bits(b), from_bits(c), from_bits(d)


@inlined
def minus_log(x: Any) -> Any:
    """-log(x) for a normal x > 0, to within a few units in the last place, with no branch or call.

    With x = m·2^k and m between sqrt(1/2) and sqrt(2), -log m = 2·atanh(s) for s = (1 - m)/(1 + m).
    The polynomial is a Chebyshev fit to (2·atanh(s)/s - 2)/s² as a function of s².
    """
    shifted = as_bits(x) + (_ONE - _ROOT_HALF)
    minus_k = (2.0**52 + 1023.0) - from_bits(shift_down(shifted, 52) | _TWO_TO_52)
    m = from_bits((shifted & _FRACTION) + _ROOT_HALF)
    s = (1.0 - m) / (1.0 + m)
    z = s * s
    series = fma(
        fma(fma(0.14616449685088906, z, 0.1533172160055169), z, 0.1818288912526188),
        z,
        0.22222211134795078,
    )
    series = fma(
        fma(fma(series, z, 0.28571428625975487), z, 0.39999999999899505), z, 0.666666666666667
    )
    return fma(minus_k, 0.6931471805599453, s * fma(series, z, 2.0))


@inlined
def exp_minus(x: Any) -> Any:
    """exp(-x) for x from 0 to 700, to within a few units in the last place, with no branch or call.

    With x = k·log 2 - r and r within (log 2)/2 of zero, it is 2^-k times the Taylor series of e^r.
    """
    rounded = fma(x, -1.4426950408889634, 2.0**52 + 1023.0)  # its low bits are the exponent
    minus_k = rounded - (2.0**52 + 1023.0)
    r = fma(minus_k, -2.3190468138462996e-17, fma(minus_k, -0.6931471805599453, -x))
    series = fma(fma(fma(1 / 479001600, r, 1 / 39916800), r, 1 / 3628800), r, 1 / 362880)
    series = fma(fma(fma(fma(series, r, 1 / 40320), r, 1 / 5040), r, 1 / 720), r, 1 / 120)
    series = fma(fma(fma(fma(fma(series, r, 1 / 24), r, 1 / 6), r, 0.5), r, 1.0), r, 1.0)
    return series * from_bits(as_bits(rounded) << 52)


@inlined
def sine_of_turns(x: Any) -> Any:
    """sin(2πx) for x from -1/4 to 1/4, to within 1e-15. The polynomial is a Chebyshev fit."""
    z = x * x
    series = fma(fma(-0.6925067010720717, z, 3.817365633469135), z, -15.09450614073429)
    series = fma(
        fma(fma(series, z, 42.05868995395094), z, -76.70585968962867), z, 81.60524927557977
    )
    series = fma(fma(series, z, -41.341702240398284), z, 6.283185307179585)
    return x * series


@inlined
def redraw(s0: Any, s1: Any, s2: Any, s3: Any) -> Any:
    """Return an exponential and a uniform draw, and the generator's next four words."""
    first, a, b, c, d = draw(s0, s1, s2, s3)
    second, a, b, c, d = draw(a, b, c, d)
    return minus_log(first), second, a, b, c, d
