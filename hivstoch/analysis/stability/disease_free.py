"""The disease-free state: where the scenario's population would settle had no one been infected."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from hivstoch.analysis.stability.linearisation import check_no_imports, uninfected_events
from hivstoch.analysis.stability.vector_field import OdeSystem, VectorField, tallies
from hivstoch.errors import InputError
from hivstoch.model.elements import Event
from hivstoch.model.system import System

_UNBOUNDED = 1e12  # times the starting population


@dataclass(frozen=True)
class DiseaseFree:
    """The disease-free state, and the ODE of the uninfected.

    `state` leaves out any tally that keeps growing, such as a count of deaths.
    """

    state: dict[str, float]
    ode: OdeSystem

    @property
    def point(self) -> np.ndarray:
        return np.array([self.state[key] for key in self.ode.field.keys])


def disease_free(system: System) -> DiseaseFree:
    """Return an autonomous system's disease-free state, or raise an InputError if it has none."""
    if not system.infected:
        raise InputError(
            'The scenario does not say who is infected. Add infected = ["I", ...] at its top.'
        )
    check_no_imports(system)
    field, growing = _uninfected(system.events, system.compartments, system.infected)
    start = _never_infected(system)
    ode = OdeSystem(field, system.parameters, np.array([start[key] for key in field.keys]))
    point = _long_run_state(ode)
    _check(ode, point, system)
    state = start | dict(zip(field.keys, point.tolist(), strict=True))
    return DiseaseFree({key: value for key, value in state.items() if key not in growing}, ode)


@lru_cache(maxsize=32)
def _uninfected(
    events: tuple[Event, ...], compartments: tuple[str, ...], infected: tuple[str, ...]
) -> tuple[VectorField, frozenset[str]]:
    """Return the vector field of the uninfected, and the tallies that they add to."""
    remaining, idle = uninfected_events(events, infected), frozenset(tallies(events, compartments))
    keys = [key for key in compartments if key not in infected and key not in idle]
    return VectorField(remaining, keys), idle & {key for event in remaining for key in event.change}


@lru_cache(maxsize=32)
def origins(events: tuple[Event, ...], infected: tuple[str, ...]) -> Mapping[str, list[str]]:
    """For each infected compartment, the nearest uninfected ones from which people reach it."""
    feeders: dict[str, set[str]] = {key: set() for key in infected}
    for event in events:
        for key in (key for key, step in event.change.items() if step > 0 and key in feeders):
            feeders[key] |= {source for source, step in event.change.items() if step < 0}
    found = {}
    for key in infected:
        seen, nearest = {key}, feeders[key]
        while nearest and nearest <= feeders.keys():
            seen |= nearest
            nearest = set().union(*(feeders[other] for other in nearest)) - seen
        found[key] = sorted(nearest - feeders.keys())
    return found


def _never_infected(system: System) -> dict[str, float]:
    """The start with the infected put back where they came from, which keeps conserved totals."""
    state = dict(system.initial)
    for key, sources in origins(system.events, system.infected).items():
        pool = sum(system.initial[source] for source in sources)
        for source in sources:
            share = system.initial[source] / pool if pool else 1 / len(sources)
            state[source] += share * system.initial[key]
        state[key] = 0.0
    return state


def _long_run_state(ode: OdeSystem) -> np.ndarray:
    """Return the equilibrium that the ODE tends to from its start."""
    if ode.is_equilibrium(ode.start, 1e-14):
        return ode.start
    is_global = ode.field.is_affine and ode.growth_rate(ode.start) < -_roundoff(ode, ode.start)
    if is_global and (point := ode.root(ode.start)) is not None:
        return point
    state, size = ode.start, ode.start.max() or 1.0
    is_near = partial(np.allclose, rtol=1e-5, atol=1e-9 * size)
    for before, state in pairwise(ode.trajectory(ode.start)):
        if state.max() > _UNBOUNDED * size:
            break
        point = ode.root(state) if is_near(before, state) else None
        if point is not None and is_near(state, point):
            is_unstable = ode.growth_rate(point) > _roundoff(ode, point)
            if not is_unstable:
                return point
    if state.max() > 1e6 * size:
        problem = f"{ode.field.keys[int(state.argmax())]} grows without bound"
    else:
        problem = "the uninfected do not settle at levels of zero or more"
    raise InputError(f"With no one infected, {problem}, so there is no disease-free state.")


def _roundoff(ode: OdeSystem, point: np.ndarray) -> float:
    """The size below which an eigenvalue cannot be told from zero."""
    return 1e-13 * float(np.abs(ode.jacobian(point)).max())


def _check(ode: OdeSystem, point: np.ndarray, system: System) -> None:
    """Raise an InputError if a rate is negative at `point`, or no one is left to infect."""
    rates = ode.rates(point)
    for position in np.flatnonzero(rates < -1e-9 * np.abs(rates).max(initial=1e-30)):
        event = ode.field.events[position]
        raise InputError(f"The rate of '{event.name}' is negative at the disease-free state.")
    sources = {key for keys in origins(system.events, system.infected).values() for key in keys}
    pool = np.isin(ode.field.keys, list(sources))
    if ode.start[pool].any() and not point[pool].any():
        raise InputError(
            "With no one infected, everyone who could be infected leaves and no one replaces "
            f"them ({', '.join(sorted(sources)[:6])} ends empty), so there is no disease-free "
            "population for R0 to describe."
        )
