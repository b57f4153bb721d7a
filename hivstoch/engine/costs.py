"""Cost models: the seconds that one replicate takes by each method, predicted from the ODE.

The figures are fixed, not timed, so that `auto` picks the same method on every machine.
"""

from dataclasses import dataclass

import numpy as np

from hivstoch.engine.kernels.leap import tau_selection
from hivstoch.engine.ode.solve import Solution
from hivstoch.engine.solver import fits_lanes
from hivstoch.expressions.evaluate import evaluate_all
from hivstoch.model.system import System

# Seconds on a processor of about 2025
_LANE_STEP = 0.25e-9  # for each type of event
_SCALAR_STEP = 35e-9
_AGENT_STEP = 70e-9
_ODE_EVENT, _ODE_ROW = 0.4e-6, 10e-9  # for each type of event
_LEAP = 60e-9  # for each type of event


@dataclass(frozen=True)
class Workload:
    """What one replicate must do. Without an ODE solution, a cost is only a rough guess."""

    system: System
    ode: Solution | None
    events: float  # expected; with no ODE solution, infinite if it grows without bound and else 0
    rows: int  # output times


def direct_method_seconds(work: Workload) -> float:
    if work.ode is None:
        is_large = sum(work.system.initial.values()) > 1e6
        return 1e-3 if work.events else 1e-2 if is_large else 1e-4
    types = len(work.system.events)
    step = _LANE_STEP * (types + 1) if fits_lanes(work.system) else 2 * _SCALAR_STEP
    return (work.events + work.rows) * step


def ode_seconds(work: Workload) -> float:
    return len(work.system.events) * (_ODE_EVENT + work.rows * _ODE_ROW)


def agent_seconds(work: Workload) -> float:
    if work.ode is None:
        return 1e-3 if work.events else 1e-2
    return work.events * _AGENT_STEP


def tau_leap_seconds(work: Workload) -> float:
    if work.ode is None:
        return 1e-4 if work.events else 1e-3
    per_event = _leap_cost(work.system, work.ode)
    leaping = np.abs(np.diff(work.ode.events)) @ np.sqrt(per_event[1:] * per_event[:-1])
    return float(leaping) + work.rows * _LEAP * len(work.system.events) / 4


def _leap_cost(system: System, ode: Solution) -> np.ndarray:
    """Return the seconds per event at each time of the ODE, by mimicking tau selection."""
    values = system.parameters_at(ode.times) | ode.values
    read = set().union(*(event.rate.names for event in system.events), system.infected)
    critical, leaping = np.zeros((2, len(ode.times)))
    flow, net = ({key: np.zeros(len(ode.times)) for key in read} for _ in range(2))
    for event, rate in zip(
        system.events, evaluate_all((e.rate for e in system.events), values), strict=True
    ):
        rate = np.abs(np.nan_to_num(rate, posinf=0, neginf=0)) + 0 * critical
        steps = {key: step for key, step in event.change.items() if key in read}
        small = [values[key] < 10 * abs(step) for key, step in steps.items()]
        leaps = rate * ~np.array(small).any(axis=0)
        critical, leaping = critical + rate - leaps, leaping + leaps
        for key, step in steps.items():
            flow[key] += abs(step) * leaps
            net[key] += step * leaps
    inverse_tau = np.zeros(len(ode.times))
    for key in read.intersection(system.compartments):
        people = np.maximum(values[key], 1.0)
        drift = np.clip(people**-0.25, tau_selection.LEAST_DRIFT, tau_selection.DRIFT)
        relaxing = (
            flow[key]
            / people
            * np.maximum(1 / tau_selection.RELAXATION, tau_selection.NOISE**-2 / people)
        )
        inverse_tau = np.maximum(
            inverse_tau, np.maximum(relaxing, np.abs(net[key]) / people / drift / 2)
        )
    exact = _SCALAR_STEP * (1 if fits_lanes(system) else 2)
    leap = (
        _LEAP
        * len(system.events)
        * (inverse_tau + critical + 1e-300)
        / (leaping + critical + 1e-300)
    )
    return np.minimum(exact, leap)
