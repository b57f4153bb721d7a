"""The one route to scipy's ODE solvers: `solve_at` for given times, `stepping` for each step.

The usual method is LSODA, which changes between Adams and BDF formulas as the equations turn
stiff (Petzold 1983, SIAM J. Sci. Stat. Comput. 4:136).
"""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.integrate import BDF, DOP853, LSODA, RK45, ODEintWarning, OdeSolver, Radau, odeint

Method = Literal["LSODA", "BDF", "Radau", "DOP853", "RK45"]
OdeFunction = Callable[[float, np.ndarray], Any]  # of the time and the state
Step: TypeAlias = OdeSolver  # after a step: `t_old`, `t`, `y`, `status` and `dense_output()`

DORMAND_PRINCE = RK45  # whose tableau the compiled solver uses too
_SOLVERS = {"LSODA": LSODA, "BDF": BDF, "Radau": Radau, "DOP853": DOP853, "RK45": RK45}
_STALL_CHECK = 25  # steps between two looks at LSODA's step size
_STALL_STEPS = 1000  # a stall is left alone if the end is within this many steps
_lock = threading.RLock()  # neither LSODA nor Python's warning filters are safe across threads


@contextmanager
def _solving() -> Iterator[None]:
    """Hold the lock, and silence the warnings of a failure that the caller will see anyway."""
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", ODEintWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.filterwarnings("ignore", "lsoda")
        yield


def solve_at(
    rhs: OdeFunction,
    start: np.ndarray,
    times: np.ndarray,
    *,
    rtol: float,
    atol: float | np.ndarray,
    max_steps: int,
    jacobian: OdeFunction | None = None,
    bandwidth: int | None = None,
) -> np.ndarray | None:
    """Solve y' = rhs(t, y) by LSODA, and return a row for each of `times`, or None on failure.

    `start` is the state at the first time, and `rhs` is never called past the last. `max_steps`
    applies between two times. `bandwidth` is the Jacobian's reach either side of its diagonal.
    """
    with _solving():
        path, report = odeint(
            rhs,
            start,
            times,
            Dfun=jacobian,
            ml=bandwidth,
            mu=bandwidth,
            rtol=rtol,
            atol=atol,
            tcrit=times[-1:],
            mxstep=max_steps,
            tfirst=True,
            full_output=True,
        )
    is_solved = report["message"] == "Integration successful." and np.isfinite(path).all()
    return path if is_solved else None


@contextmanager
def stepping(
    method: Method,
    rhs: OdeFunction,
    start: np.ndarray,
    span: tuple[float, float],
    *,
    rtol: float | np.ndarray,
    atol: float | np.ndarray,
    jacobian: OdeFunction | None = None,
) -> Iterator[Iterator[Step]]:
    """Solve y' = rhs(t, y) over `span`, giving an iterator of the steps to a `with` block.

    The step that reaches the end has the status "finished". If the solver fails, the steps stop
    without one. Only LSODA takes an `rtol` for each entry; the other methods use the largest.
    """
    options = {"atol": atol, **({"jac": jacobian} if jacobian else {})}

    def solver(name: Method, time: float, state: np.ndarray) -> OdeSolver:
        relative = rtol if name == "LSODA" else np.max(rtol)
        return _SOLVERS[name](rhs, time, state, span[1], rtol=relative, **options)

    def steps() -> Iterator[Step]:
        current, taken, size = solver(method, span[0], start), 0, 0.0
        while current.status == "running":
            before = current.t
            current.step()
            if current.status == "failed" or current.t == before:
                return
            yield current
            taken += 1
            if not taken % _STALL_CHECK:
                if _is_stalled(current, size):
                    current = solver("BDF", current.t, current.y)
                size = current.step_size

    with _solving():
        yield steps()


def _is_stalled(solver: OdeSolver, earlier_size: float) -> bool:
    """Return True if LSODA is creeping along at one step size, with no use of a Jacobian.

    It does so when it misses the stiffness of a solution that is a straight line.
    """
    return (
        isinstance(solver, LSODA)
        and not solver.njev
        and math.isclose(solver.step_size, earlier_size)
        and solver.t_bound - solver.t > _STALL_STEPS * earlier_size
    )
