"""The registry of simulation methods. Other code asks an entry what it can do, never its name.

A new method is one entry in METHODS. Scenario files accept it once its name is in the schema.
"""

from collections.abc import Callable
from dataclasses import dataclass

from hivstoch.engine import costs
from hivstoch.engine.agents import AgentSolver
from hivstoch.engine.solver import Solver


@dataclass(frozen=True)
class Method:
    """How a simulation method is run, what it costs and what it can do."""

    solver_class: type[Solver]
    stepper: str  # the module in `kernels` that advances one replicate
    seconds: Callable[[costs.Workload], float]  # the cost model
    leaps: bool = False  # fires many events at once, and so is approximate
    follows_individuals: bool = False  # can simulate waits and log people; cannot resume a batch
    can_use_lanes: bool = False  # on a small model, the SIMD direct method replaces `stepper`


# Where several methods suit equally, the first is used.
METHODS = {
    "exact": Method(Solver, "direct_method", costs.direct_method_seconds, can_use_lanes=True),
    "tau": Method(Solver, "tau_leap", costs.tau_leap_seconds, leaps=True),
    "agents": Method(AgentSolver, "agents", costs.agent_seconds, follows_individuals=True),
}


def method_with(*, leaps: bool = False, follows_individuals: bool = False) -> str:
    """Return the name of the first method with just these capabilities."""
    wanted = leaps, follows_individuals
    return next(name for name, m in METHODS.items() if (m.leaps, m.follows_individuals) == wanted)
