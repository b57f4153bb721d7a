"""The registry of simulation methods. Other code asks an entry what it can do, never its name.

A new method is one entry in METHODS. Scenario files accept it once its name is in the schema.
"""

from collections.abc import Callable
from dataclasses import dataclass

from hivstoch.engine import costs
from hivstoch.engine.agents import AgentSolver
from hivstoch.engine.ode.batched import OdeSolver
from hivstoch.engine.solver import LeapSolver, Solver
from hivstoch.errors import InputError


@dataclass(frozen=True)
class Method:
    """How a simulation method is run, what it costs and what it can do."""

    solver_class: type[Solver]
    stepper: str  # the module in `kernels` that advances replicates
    seconds: Callable[[costs.Workload], float]  # the cost model
    leaps: bool = False  # fires many events at once, and so is approximate
    follows_individuals: bool = False  # can simulate waits and log people; cannot resume a batch
    can_use_lanes: bool = False  # on a small model, the SIMD direct method replaces `stepper`
    is_stochastic: bool = True


# Where several methods suit equally, the first is used.
METHODS = {
    "exact": Method(Solver, "direct_method", costs.direct_method_seconds, can_use_lanes=True),
    "tau": Method(LeapSolver, "leap/tau_leap", costs.tau_leap_seconds, leaps=True),
    "agents": Method(AgentSolver, "agents", costs.agent_seconds, follows_individuals=True),
    "ode": Method(OdeSolver, "runge_kutta", costs.ode_seconds, is_stochastic=False),
}


def method_with(*, leaps: bool = False, follows_individuals: bool = False) -> str:
    """Return the name of the first method with just these capabilities."""
    wanted = leaps, follows_individuals
    return next(name for name, m in METHODS.items() if (m.leaps, m.follows_individuals) == wanted)


def check_stochastic(method: str, command: str) -> None:
    """Refuse the ODE for a command that asks about chance."""
    if method in METHODS and not METHODS[method].is_stochastic:
        raise InputError(
            f"{command} cannot use the method '{method}', which leaves chance out. Use --method "
            "exact, tau or agents."
        )
