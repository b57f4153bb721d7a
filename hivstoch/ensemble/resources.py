"""Estimates a run's time, memory and disk, and refuses a run that will not fit."""

import shutil
from pathlib import Path

import numpy as np
import psutil

from hivstoch.engine.kernels.quantiles import EXACT
from hivstoch.engine.method_selection import Plan
from hivstoch.errors import InputError
from hivstoch.progress import say

_SMALLER = "Store fewer trajectories with --keep, or fewer times with --every"
_ENCODING_SECONDS = 1.2e-8  # a value
_OUTCOME_BYTES = 32
_PERSON_BYTES = 60  # a row of the people table in memory; a fifth of that on disk


def check(
    plan: Plan, replicates: int, kept: int, with_people: bool, workers: int, folder: Path | None
) -> None:
    """Raise InputError if the run will not fit in memory or on disk, and announce a long one.

    `replicates` are still to be simulated, and the trajectories of `kept` of them stored.
    """
    solver = plan.solver
    rows, variables = len(solver.times), len(solver.system.variables)
    people = with_people * _PERSON_BYTES * (plan.events + sum(solver.system.initial.values()))

    # Histograms: the running one, the one being made from it, and those of the chunks in flight.
    memory = 3 * 16 * rows * float(np.minimum(_distinct(plan), min(replicates, EXACT)).sum())
    memory *= 2 if plan.ode_solver else 1
    memory += workers * (people + 8 * 3 * 16 * rows * variables + solver.bytes_per_replicate)
    if folder is None:
        memory += 2 * _OUTCOME_BYTES * replicates + kept * (10 * rows * (variables + 2) + people)
    if memory > (free := psutil.virtual_memory().available):
        elsewhere = "" if folder else ", or write to a folder with out="
        raise InputError(
            f"This run needs about {_size(memory)} of memory, and {_size(free)} is free. "
            f"{_SMALLER}{elsewhere}."
        )
    seconds, estimate = replicates * plan.seconds, ""
    if folder is not None:
        disk = replicates * _OUTCOME_BYTES + kept * (rows * _row_bytes(plan) + people / 5)
        seconds += kept * rows * (variables + 2) * _ENCODING_SECONDS
        estimate = f" and {_size(disk)} of disk"
        if disk > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"This run needs about {_size(disk)} of disk, and {_size(free)} is free. "
                f"{_SMALLER}."
            )
    announce(seconds / workers, estimate)


def check_table(rows: int) -> None:
    """Raise InputError if a sweep's summary of this many rows will not fit in memory."""
    if (size := 400 * rows) > (free := psutil.virtual_memory().available):
        raise InputError(
            f"This sweep's table needs about {_size(size)} of memory, and {_size(free)} is free. "
            "Use fewer points, or fewer times with --every."
        )


def announce(seconds: float, more: str = "") -> None:
    """Tell the user the predicted time, if it is more than a few seconds."""
    if seconds > 5:
        units = ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
        length, unit = next((n, unit) for n, unit in units if seconds >= 2 * n)
        say(f"This will take roughly {float(f'{seconds / length:.2g}'):,.0f} {unit}{more}.")


def _distinct(plan: Plan) -> np.ndarray:
    """Estimate how many distinct values each variable takes at one time, given Poisson spread."""
    system = plan.solver.system
    return np.array(
        [
            EXACT
            if key in system.outputs or not plan.ode or system.drawn
            else 8 + 12 * np.sqrt(np.abs(plan.ode.values[key]).mean())
            for key in system.variables
        ]
    )


def _row_bytes(plan: Plan) -> float:
    """Estimate the bytes on disk of one row of trajectories.

    Parquet needs about log2(distinct values) bits for a value that changes, and almost none for one
    that repeats.
    """
    system = plan.solver.system
    busy = np.ones(len(system.variables))
    if plan.ode:
        changing = -np.expm1(-4 * np.abs(np.diff(plan.ode.events)))
        present = (np.minimum(8 * np.abs(plan.ode.values[key][1:]), 1) for key in system.variables)
        busy = np.array([np.mean(changing * np.nan_to_num(share)) for share in present])
    return float(busy @ np.log2(_distinct(plan)) / 8 + 2 * len(system.outputs) + 0.2)


def _size(size: float) -> str:
    power, unit = next(
        (p, u) for p, u in ((12, "TB"), (9, "GB"), (6, "MB"), (3, "kB")) if size >= 10**p or p == 3
    )
    return f"{size / 10**power:,.1f} {unit}"
