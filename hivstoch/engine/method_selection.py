"""Reads off the ODE how much work a replicate will be, and picks a method by it.

The costs are fixed figures, not timings, so that the pick and the results are the same everywhere.
"""

from dataclasses import dataclass

import numpy as np

from hivstoch import limits
from hivstoch.engine.agents import AgentSolver
from hivstoch.engine.error_codes import check_rates
from hivstoch.engine.kernels import tau_selection
from hivstoch.engine.ode.integrator import OdeError, Runaway
from hivstoch.engine.ode.solve import Solution, solve
from hivstoch.engine.solver import Solver, fits_lanes
from hivstoch.errors import InputError, warn
from hivstoch.expressions.evaluate import evaluate
from hivstoch.model.system import System

# Seconds on a processor of about 2025
_LANE_STEP = 0.25e-9  # for each type of event
_SERIAL_STEP = 35e-9
_AGENT_STEP = 70e-9
_LEAP = 60e-9  # for each type of event
_CELL = 2e-9
_MOST_EXACT_EVENTS = 1e12  # in one replicate: the better part of a day


@dataclass(frozen=True)
class Plan:
    solver: Solver
    ode: Solution | None  # at the solver's times, if the ODE can be solved
    events: float  # expected in one replicate
    seconds: float  # likewise
    reason: str  # why `auto` chose as it did; empty if the method was asked for


def plan(system: System, method: str, times: np.ndarray, *, stops_early: bool = False) -> Plan:
    """With `stops_early`, replicates end at a bar, so growth without bound is no fault."""
    check_rates(system)
    span = system.until - system.start
    samples = system.start + span * np.append(
        np.linspace(0, 1, 41)[:-1], np.geomspace(1e-6, 0.02, 16)
    )
    course, events, costs = _forecast(
        system, np.union1d(np.append(samples, system.until), times), len(times), stops_early
    )
    reason = ""
    if method == "auto":
        method, reason = _pick(system, events, costs)
    if not stops_early:
        check_exact_work(method, events)
    ceiling = limits.COUNT
    if method != "tau" and course is not None and not stops_early:
        highest = max(course.values[key].max() for key in system.compartments)
        ceiling = min(ceiling, max(1e8, 1e3 * highest))
    seconds = costs[method] + _CELL * len(times) * len(system.variables)
    return Plan(
        solver_for(system, method, times, ceiling),
        course and course.at(times),
        events,
        seconds,
        reason,
    )


def solver_for(
    system: System, method: str, times: np.ndarray, ceiling: float = limits.COUNT
) -> Solver:
    return (AgentSolver if method == "agents" else Solver)(system, method, times, ceiling)


def check_exact_work(method: str, events: float, shorter: str = "an earlier --until") -> None:
    if method != "tau" and events > _MOST_EXACT_EVENTS:
        leaping = "--method tau, " * (method == "exact")
        raise InputError(
            f"One replicate would take over {_MOST_EXACT_EVENTS:.0g} events, too many for the "
            f"method '{method}' to fire one by one. Use {leaping}a smaller --scale, or {shorter}."
        )


def _forecast(
    system: System, times: np.ndarray, rows: int, stops_early: bool
) -> tuple[Solution | None, float, dict[str, float]]:
    """The ODE, the events in one replicate, and the seconds that each method would take."""
    try:
        course = solve(system, times)
        _check_countable(system, course)
    except Runaway:
        if not stops_early:
            check_rates(system, fewest=1)  # a negative rate is the likelier mistake
            raise
        return None, np.inf, {"exact": 1e-3, "tau": 1e-4, "agents": 1e-3}
    except OdeError as error:
        if not stops_early:
            warn(f"There is no ODE to set beside the simulation. {error}")
        is_large = sum(system.initial.values()) > 1e6
        return None, 0.0, {"exact": 1e-2 if is_large else 1e-4, "tau": 1e-3, "agents": 1e-2}
    return course, *_costs(system, course, rows)


def _check_countable(system: System, course: Solution) -> None:
    for key in system.compartments:
        beyond = course.values[key] > limits.COUNT
        if beyond.any() and not beyond[0]:
            raise Runaway(
                f"{key} grows past {limits.COUNT:.1g}, the most that can be counted exactly, by "
                f"t = {course.times[np.argmax(beyond)]:.6g}. Check the rates that add to {key}, "
                "or lower --until."
            )


def _pick(system: System, events: float, costs: dict[str, float]) -> tuple[str, str]:
    if system.has_waits:
        return "agents", "the scenario has waits"
    work = (
        f"about {float(f'{events:.2g}'):,.0f} events a replicate"
        if events < 1e12
        else "very many events"
    )
    if not events:
        return min(("exact", "tau"), key=costs.__getitem__), "the ODE predicts no events"
    if costs["tau"] * 1.2 < costs["exact"]:
        return "tau", f"{work}, in counts large enough to leap"
    return "exact", f"{work}, and leaping would gain little"


def _costs(system: System, course: Solution, rows: int) -> tuple[float, dict[str, float]]:
    types = len(system.events)
    step = _LANE_STEP * (types + 1) if fits_lanes(system) else 2 * _SERIAL_STEP
    between = np.abs(np.diff(course.events))
    events = float(between.sum())
    per_event = _leap_cost(system, course)
    leaping = float(between @ np.sqrt(per_event[1:] * per_event[:-1])) + rows * _LEAP * types / 4
    return events, {"exact": (events + rows) * step, "tau": leaping, "agents": events * _AGENT_STEP}


def _leap_cost(system: System, course: Solution) -> np.ndarray:
    """The seconds that the tau-leap spends on an event, at each time of the ODE's course."""
    values = system.parameters_at(course.times) | course.values
    read = set().union(*(event.rate.names for event in system.events), system.infected)
    critical, leaping = np.zeros((2, len(course.times)))
    flow, net = ({key: np.zeros(len(course.times)) for key in read} for _ in range(2))
    for event in system.events:
        rate = (
            np.abs(np.nan_to_num(evaluate(event.rate, values), posinf=0, neginf=0)) + 0 * critical
        )
        steps = {key: step for key, step in event.change.items() if key in read}
        small = [values[key] < tau_selection.SMALL * abs(step) for key, step in steps.items()]
        leaps = rate * ~np.array(small).any(axis=0)
        critical, leaping = critical + rate - leaps, leaping + leaps
        for key, step in steps.items():
            flow[key] += abs(step) * leaps
            net[key] += step * leaps
    haste = np.zeros(len(course.times))
    for key in read.intersection(system.compartments):
        people = np.maximum(values[key], 1.0)
        drift = np.clip(people**-0.25, tau_selection.LEAST_DRIFT, tau_selection.DRIFT)
        relaxing = (
            flow[key]
            / people
            * np.maximum(1 / tau_selection.RELAX, tau_selection.NOISE**-2 / people)
        )
        haste = np.maximum(haste, np.maximum(relaxing, np.abs(net[key]) / people / drift / 2))
    serial = _SERIAL_STEP * (1 if fits_lanes(system) else 2)
    leap = _LEAP * len(system.events) * (haste + critical + 1e-300) / (leaping + critical + 1e-300)
    return np.minimum(serial, leap)
