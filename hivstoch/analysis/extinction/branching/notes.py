"""Notes that warn when the branching process is a poor approximation to the model."""

import numpy as np

from hivstoch.analysis.extinction.branching.disease_free_trajectory import DiseaseFreeTrajectory
from hivstoch.analysis.extinction.problem import ExtinctionProblem
from hivstoch.engine.ode.integrator import OdeError
from hivstoch.engine.ode.solve import solve
from hivstoch.expressions.evaluate import evaluator

_CROWDED = 0.02  # the share by which the pool or a rate may differ from what branching assumes
_FEW = 50  # an ODE that is this low has a real chance of being at zero
_AT_ONCE = 128
_POOR = "The branching process is a poor guide here"


def crowding_notes(
    question: ExtinctionProblem, trajectory: DiseaseFreeTrajectory, cases: dict[str, float]
) -> list[str]:
    """A note if the infected are, or become, too many to act independently."""
    infected, pool = sum(cases.values()), _susceptible_compartments(trajectory)
    size = sum(trajectory.system.initial[key] for key in pool)
    if pool and infected > _CROWDED * size:
        return [
            f"{_POOR}: it assumes that the infected are a tiny share of the population, but the "
            f"start has {infected:,.0f} infected and {size:,.0f} who can be."
        ]
    if pool and question.before and question.before > 5 * _CROWDED * size:
        return [
            f"{_POOR}: it assumes that those who can be infected never run short, but there are "
            f"{size:,.0f} of them and the question goes up to {question.before:,} infected."
        ]
    if event := _nonlinear_event(trajectory, question.before or infected):
        return [
            f"{_POOR}: it takes the rate of '{event}' to be in proportion to the number infected, "
            "which at these numbers it is not."
        ]
    if question.by is not None and _falls_back(question):
        return [
            f"{_POOR}: it counts an outbreak that takes off as lasting, but the ODE's outbreak is "
            f"held below {_FEW} people or falls back there, and so can still end by chance."
        ]
    return []


def threshold_notes(question: ExtinctionProblem, early: np.ndarray, last: np.ndarray) -> list[str]:
    """Return a note if ever dying out is a poor stand-in for dying out `before` a level.

    `early` and `last` are one person's extinction probabilities at the first and the final rates.
    """
    if early.min() < 1 and last.min() > early.min() + _CROWDED:
        reason = "conditions turn against the infection later on"
    elif last.max() ** (question.before or 0) > 1e-3:
        reason = f"{question.before:,} infected people are not enough to make it last"
    else:
        return []
    return [
        f"The branching process gives the chance of ever dying out. That includes outbreaks which "
        f"reach {question.before:,} first, so it can be too high here: {reason}."
    ]


def _susceptible_compartments(trajectory: DiseaseFreeTrajectory) -> set[str]:
    """The uninfected compartments that infection draws on."""
    linear = trajectory.linear
    events = (linear.events[cause] for cause in np.unique(linear.causes[linear.infects]))
    return {key for event in events for key, _ in event.reactants if key not in linear.infected}


def _nonlinear_event(trajectory: DiseaseFreeTrajectory, infected: float) -> str | None:
    """Return an event whose per-capita rate differs at `infected` people and at few, or None."""
    system, linear = trajectory.system, trajectory.linear
    values = system.parameters_at(system.start) | dict(system.initial)
    counts, size = np.array([[1e-6], [infected]]), len(system.infected)
    # Each compartment is occupied alone in a column of its own, a block of columns at a time.
    failed: list[int] = []
    for first in range(0, size, _AT_ONCE):
        block = np.arange(first, first + _AT_ONCE)
        rate = evaluator(values | {k: counts * (block == n) for n, k in enumerate(system.infected)})
        is_inside = np.isin(linear.actors, block)
        for cause in np.unique(linear.causes[is_inside]):
            actors = linear.actors[is_inside & (linear.causes == cause)] - first
            few, many = (rate(linear.events[cause].rate) / counts + 0 * block)[:, actors]
            failed += [cause] * bool(np.any(np.abs(many - few) > 5 * _CROWDED * few))
    return linear.events[min(failed)].name if failed else None


def _falls_back(question: ExtinctionProblem) -> bool:
    """Whether the ODE's outbreak grows, and is then brought low or held low by its own size."""
    system = question.system
    times = np.linspace(system.start, system.until, 201)
    try:
        values = solve(system, times, tolerance=1e-6).values
    except OdeError:
        return False
    level = sum((values[key] for key in question.members), np.zeros(len(times)))
    uninfected = [values[key] for key in system.compartments if key not in system.infected]
    infections = values[system.infections or ""][-1]
    is_large = infections > 5 * _CROWDED * sum(series[0] for series in uninfected) > 0
    return bool(is_large and level[level.argmax() :].min() < _FEW)
