"""The registry of result kinds, used to read, draw, describe and resume results.

A kind's name is also that of its command, of its function and of its module in `render/plots/`.
Classes are named by text, so that each is imported only when it is needed.
"""

import importlib
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kind:
    """One kind of result."""

    title: str  # heads the report
    module: str  # within hivstoch
    class_name: str
    resumable: bool = False  # whether --resume can continue an interrupted one

    @property
    def result_class(self) -> Any:
        return getattr(importlib.import_module(f"hivstoch.{self.module}"), self.class_name)


KINDS = {
    "run": Kind("Stochastic ensemble", "ensemble.result", "Result", resumable=True),
    "ode": Kind("Deterministic solution", "ensemble.ode_result", "OdeResult"),
    "extinction": Kind("Chance of extinction", "analysis.extinction.result", "Extinction"),
    "validate": Kind("Convergence to the ODE", "analysis.validation.result", "Validation"),
    "analyze": Kind("R₀, equilibria and sensitivity", "analysis.stability.result", "Analysis"),
    "sweep": Kind("Parameter sweep", "analysis.sweep.result", "Sweep", resumable=True),
    "compare": Kind("Comparison of scenarios", "analysis.compare.result", "Comparison"),
    "likelihood": Kind("Likelihood of the data", "inference.result", "Likelihood"),
    "fit": Kind("Fit to data", "inference.result", "Fit", resumable=True),
}
RESUMABLE = tuple(name for name, kind in KINDS.items() if kind.resumable)
