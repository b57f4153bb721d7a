"""The public functions. Each loads its scenario, does the work, and stores it if given `out`."""

from hivstoch.api.analysis import analyze, extinction, validate
from hivstoch.api.fitting import fit, likelihood
from hivstoch.api.simulation import compare, ode, ode_result, run, sweep

__all__ = [
    "analyze",
    "compare",
    "extinction",
    "fit",
    "likelihood",
    "ode",
    "ode_result",
    "run",
    "sweep",
    "validate",
]
