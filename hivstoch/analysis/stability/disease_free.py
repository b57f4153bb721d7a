"""The disease-free state: where the scenario's population would settle had no one been infected."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from hivstoch.analysis.stability.growth import growth_rate, in_shares, leading_shares
from hivstoch.analysis.stability.linearisation import (
    check_no_imports,
    check_size,
    linearise,
    uninfected_events,
)
from hivstoch.analysis.stability.pairs import infected_partners
from hivstoch.analysis.stability.vector_field import OdeSystem, VectorField, tallies
from hivstoch.errors import InputError
from hivstoch.model.elements import Event
from hivstoch.model.system import System

_UNBOUNDED = 1e12  # times the starting population
_FAR = 2.0**60  # a change in size that stands for the limit of growing or shrinking


@dataclass(frozen=True)
class DiseaseFree:
    """The disease-free state, and the ODE of the uninfected.

    `state` leaves out any tally that keeps growing, such as a count of deaths. If the population
    grows or shrinks for ever, `growth` is its rate per person and `ode` is that of its shares.
    `state` then has those shares of the starting population, and `limit` has them at a size so far
    off that rates have reached their limits. Otherwise the two are the same.
    """

    state: dict[str, float]
    limit: dict[str, float]
    ode: OdeSystem
    growth: float | None

    @property
    def point(self) -> np.ndarray:
        return np.array([self.limit[key] for key in self.ode.field.keys])


def disease_free(system: System) -> DiseaseFree:
    """Return an autonomous system's disease-free state, or raise an InputError if it has none."""
    if not system.infected:
        raise InputError(
            'The scenario does not say who is infected. Add infected = ["I", ...] at its top.'
        )
    check_size(system)
    check_no_imports(system, varying=())
    field, growing = _uninfected(system.events, system.compartments, system.infected)
    start = _never_infected(system)
    values = tuple(system.parameters[key] for key in field.parameters)
    ode, point, growth = _long_run(
        field, values, tuple(start[key] for key in field.keys), _has_people(field, system)
    )
    kept = {key: value for key, value in start.items() if key not in growing}
    limit = kept | dict(zip(field.keys, point.tolist(), strict=True))
    if growth is None:
        _check(ode, point, system)
        return DiseaseFree(limit, limit, ode, None)
    _check_rates_settle(ode, point, system, limit)
    _check(ode, point, system)
    scaled = point / point.sum() * (ode.start.sum() or 1.0)
    state = kept | dict(zip(field.keys, scaled.tolist(), strict=True))
    return DiseaseFree(state, limit, in_shares(ode, system.parameters, point), growth)


def _has_people(field: VectorField, system: System) -> bool:
    """Return True if `field` holds people who can be infected, or a total that includes them."""
    linear = linearise(system)
    events = (linear.events[cause] for cause in np.flatnonzero(np.bincount(linear.causes)))
    return not {key for event in events for key, _ in event.reactants}.isdisjoint(field.keys)


@lru_cache(maxsize=32)
def _uninfected(
    events: tuple[Event, ...], compartments: tuple[str, ...], infected: tuple[str, ...]
) -> tuple[VectorField, frozenset[str]]:
    """Return the vector field of the uninfected, and the tallies that they add to."""
    remaining, idle = uninfected_events(events, infected), frozenset(tallies(events, compartments))
    others = idle.union(infected)
    keys = [key for key in compartments if key not in others]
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
    state, pairs = dict(system.initial), infected_partners(system.events, system.infected)
    for key, sources in origins(system.events, system.infected).items():
        pool = sum(system.initial[source] for source in sources)
        for source in sources if system.initial[key] else ():
            share = system.initial[source] / pool if pool else 1 / len(sources)
            state[source] += share * system.initial[key] * (2 if key in pairs else 1)
        state[key] = 0.0
    return state


@lru_cache(maxsize=256)
def _long_run(
    field: VectorField, values: tuple[float, ...], start: tuple[float, ...], has_people: bool
) -> tuple[OdeSystem, np.ndarray, float | None]:
    """Return the ODE, the state that it tends to, and its rate of growth if it never rests."""
    parameters = dict(zip(field.parameters, values, strict=True))
    ode = OdeSystem(field, parameters, np.array(start))
    size, shares = ode.start.sum() or 1.0, leading_shares(ode)
    if shares is not None and (rate := growth_rate(ode, shares)) and (rate > 0 or has_people):
        return ode, shares * size * (_FAR if rate > 0 else 1 / _FAR), rate
    point, last = _equilibrium(ode)
    is_dying = has_people and ode.start.any() and point is not None and not point.any()
    if point is not None and not is_dying:
        return ode, point, None
    is_growing = last.sum() > 1e6 * size
    if is_growing or is_dying:
        far = last / last.sum() * size * (_FAR if is_growing else 1 / _FAR)
        point, _ = _equilibrium(in_shares(ode, parameters, far))
    if point is not None:
        # Growth by a fixed inflow leaves a rate per person that is tiny, and still falling.
        rate, further = (growth_rate(ode, point * f) for f in (1, _FAR**0.5 if is_growing else 1))
        rate = 0.0 if abs(further) < 1e-3 * abs(rate) else rate
        if further <= 2 * abs(rate) + 1e-15 and (rate >= 0 if is_growing else rate <= 0):
            return ode, point, rate
    if is_growing:
        problem = f"{field.keys[int(last.argmax())]} grows without bound, and not at a steady rate"
    else:
        problem = "the uninfected do not settle at levels of zero or more"
    raise InputError(f"With no one infected, {problem}, so there is no disease-free state.")


def _equilibrium(ode: OdeSystem) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the equilibrium that the ODE tends to, or None, and the last sizeable state seen."""
    last = ode.start
    if ode.is_equilibrium(ode.start, 1e-14):
        return ode.start, last
    is_global = ode.field.is_affine and ode.growth_rate(ode.start) < -_roundoff(ode, ode.start)
    if is_global and (point := ode.root(ode.start)) is not None:
        return point, last
    state, size = ode.start, ode.start.max() or 1.0
    is_near = partial(np.allclose, rtol=1e-5, atol=1e-9 * size)
    for before, state in pairwise(ode.trajectory(ode.start)):
        last = state if state.max() > 1e-6 * size else last
        if state.max() > _UNBOUNDED * size:
            break
        point = ode.root(state) if is_near(before, state) else None
        if point is not None and is_near(state, point):
            is_unstable = ode.growth_rate(point) > _roundoff(ode, point)
            if not is_unstable:
                return (point if point.max() > 1e-20 * size else 0 * point), last
    return (0 * state if state.max() < 1e-13 * size and ode.start.any() else None), last


def _check_rates_settle(
    ode: OdeSystem, point: np.ndarray, system: System, limit: Mapping[str, float]
) -> None:
    """Raise an InputError unless the shares alone decide what an infected person does."""
    linear, keys, is_growing = linearise(system), ode.field.keys, point.sum() > ode.start.sum()

    def rates(state: np.ndarray) -> np.ndarray:
        return linear.at(
            {**system.parameters, **limit, **dict(zip(keys, state.tolist(), strict=True))}
        )

    found = rates(point)
    largest = np.where(
        linear.infects, found[linear.infects].max(initial=0), found[~linear.infects].max(initial=0)
    )
    outgrown = (point == 0) & ((ode.start > 0) | (ode.drift(ode.start) > 0))
    trials = {
        "keeps changing with the size of the population, as under mass action": point
        * (_FAR if is_growing else 1 / _FAR) ** 0.5,
        f"depends on {', '.join(np.array(keys)[outgrown][:6])}, whose share of the population "
        "falls to zero": point + 1e-13 * point.sum() * outgrown,
    }
    for reason, state in trials.items():
        for column in np.flatnonzero(np.abs(rates(state) - found) > 1e-9 * largest):
            trend = "grows without bound" if is_growing else "ends empty"
            raise InputError(
                f"With no one infected, {keys[int(point.argmax())]} {trend}, and the rate of "
                f"'{linear.channels[column].event.name}' for each infected person {reason}. So "
                "there is no disease-free state for R0 to describe."
            )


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
