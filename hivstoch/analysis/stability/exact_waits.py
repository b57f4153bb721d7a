"""Sets the rates that stand for waits, so that R0 and the disease-free state are exact."""

import math

import numpy as np

from hivstoch.analysis.stability.competing_risks import exit_rates
from hivstoch.analysis.stability.disease_free import DiseaseFree, disease_free
from hivstoch.analysis.stability.linearisation import linearise, uninfected_events
from hivstoch.errors import InputError
from hivstoch.expressions.empty_groups import NEARLY_EMPTY, with_zero_shares
from hivstoch.expressions.evaluate import constant
from hivstoch.model.elements import Event
from hivstoch.model.transforms.autonomous import AutonomousSystem

_MOST_ROUNDS = 200


def with_exact_waits(autonomous: AutonomousSystem) -> AutonomousSystem:
    """Return the system in which each wait's rate allows for the exits that compete with it.

    Those exits are taken at the disease-free state. Waits of the uninfected move that state, so
    the two are found in turn until they agree.
    """
    by_source: dict[str, dict[str, Event]] = {}
    for key, event in autonomous.waits.items():
        by_source.setdefault(event.reactants[0][0], {})[key] = event
    if not by_source:
        return autonomous
    for _ in range(_MOST_ROUNDS):
        free, rates = disease_free(autonomous.system), dict[str, float]()
        for source, waits in by_source.items():
            found = exit_rates(tuple(waits.values()), _hazard(autonomous, free, source))
            rates |= zip(waits, found, strict=True)
        before, autonomous = autonomous.system.parameters, autonomous.with_parameters(rates)
        if all(math.isclose(rate, before[key], rel_tol=1e-12) for key, rate in rates.items()):
            return autonomous
    raise InputError(
        f"With no one infected and the wait of {', '.join(autonomous.approximated)}, no state was "
        "found at which the uninfected settle, so there is no R0."
    )


def competing(autonomous: AutonomousSystem, event: Event, source: str) -> int:
    """Return how many people `event` takes from `source`, unless it stands for a wait."""
    is_wait = not event.rate.names.isdisjoint(autonomous.waits)
    return 0 if is_wait else max(-event.change.get(source, 0), 0)


def _hazard(autonomous: AutonomousSystem, free: DiseaseFree, source: str) -> float:
    """Return the rate per person of the exits from `source` that have no wait."""
    system = autonomous.system
    values = {**system.parameters, **free.limit}
    if source in system.infected:
        linear = linearise(system)
        rates = linear.at(values)
        own = np.flatnonzero(linear.actors == linear.infected.index(source))
        events = (linear.events[cause] for cause in linear.causes[own])
        pairs = zip(events, rates[own].tolist(), strict=True)
        return sum(competing(autonomous, event, source) * rate for event, rate in pairs)
    count = values[source] = values[source] or NEARLY_EMPTY
    leaving = sum(
        people * constant(with_zero_shares(event.rate), values)
        for event in uninfected_events(system.events, system.infected)
        if (people := competing(autonomous, event, source))
    )
    # Under growth, earlier cohorts are smaller, which thins long stays just as an exit would.
    return leaving / count + (free.growth or 0.0)
