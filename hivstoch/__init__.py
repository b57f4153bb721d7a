"""Stochastic ensembles, extinction probabilities and checks for ODE models of HIV.

Only the names in `__all__` are public. Each is imported when first used, which keeps
`import hivstoch` and `hivstoch --help` quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hivstoch.errors import HivstochError, HivstochWarning, InputError, RunError
from hivstoch.version import __version__

if TYPE_CHECKING:
    from hivstoch.api import analyze, compare, extinction, ode, run, sweep, validate
    from hivstoch.ensemble.result import Result
    from hivstoch.model.files.export import convert
    from hivstoch.model.files.load import load
    from hivstoch.model.scenario import Scenario
    from hivstoch.results import plot, read, report

__all__ = [
    "HivstochError",
    "HivstochWarning",
    "InputError",
    "Result",
    "RunError",
    "Scenario",
    "__version__",
    "analyze",
    "compare",
    "convert",
    "extinction",
    "load",
    "ode",
    "plot",
    "read",
    "report",
    "run",
    "sweep",
    "validate",
]
_HOMES = {
    "Result": "ensemble.result",
    "Scenario": "model.scenario",
    "convert": "model.files.export",
    "load": "model.files.load",
    "plot": "results",
    "read": "results",
    "report": "results",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'hivstoch' has no attribute '{name}'")
    return getattr(importlib.import_module(f"hivstoch.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
