"""Observations: data, and the distribution that links each value to the model."""

from collections.abc import Mapping
from dataclasses import dataclass

from hivstoch.expressions.tree import Expr

ARGUMENTS = ("size", "sd", "dispersion")
# What each distribution takes besides `of`
DISTRIBUTIONS = {
    "poisson": (),
    "negative_binomial": ("dispersion",),
    "binomial": ("size",),
    "beta_binomial": ("size", "dispersion"),
    "normal": ("sd",),
    "lognormal": ("sd",),
}


@dataclass(frozen=True)
class Observation:
    """One series of data, or with strata one cell of it. Missing values have been left out.

    Its expressions are like those of outputs: other outputs are written out, and counts are names.
    """

    distribution: str  # a key of DISTRIBUTIONS
    of: Expr
    times: tuple[float, ...]  # in rising order; one may repeat
    values: tuple[float, ...]
    is_bound: tuple[bool, ...]  # whether the truth is only known to be below the value
    # Each of the distribution's arguments, as an expression or as a number for each value
    arguments: Mapping[str, Expr | tuple[float, ...]]
    share: bool = False  # whether the values are shares of `size`, and not counts
