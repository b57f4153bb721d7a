"""The notes that go with an analysis: what it assumed, and what it does not show."""

from collections.abc import Iterator, Mapping
from typing import Any

from hivstoch.analysis.stability.disease_free import origins
from hivstoch.analysis.stability.next_generation import NextGeneration
from hivstoch.expressions.parser import parse
from hivstoch.model.scenario import Scenario
from hivstoch.model.system import System
from hivstoch.model.transforms.autonomous import AutonomousSystem
from hivstoch.text.numbers import moment, rounded

_FEW = 20  # an endemic level below this many people would soon die out by chance


def on_time(scenario: Scenario, system: System, time: float) -> Iterator[str]:
    """Yield notes on the changes over time, and the actions, that the analysis leaves out."""
    used = set().union(*(event.rate.names for event in system.events))
    if changing := sorted(used & system.varying):
        yield (
            f"Whatever changes with time ({', '.join(changing)}) is frozen at "
            f"{moment(scenario, time)}; --at chooses another time. These results describe a world "
            "that stays as it is then."
        )
    people = frozenset(system.compartments)
    numbers = {a.number for a in system.actions if a.at is None or not people.isdisjoint(a.names)}
    left_out = [action.label for action in scenario.actions if action.number in numbers]
    if left_out:
        yield (
            "Actions count here only where they set a parameter, at a fixed time, to a value that "
            f"does not depend on the state. That leaves out all or part of {', '.join(left_out)}."
        )


def on_waits(system: System, autonomous: AutonomousSystem) -> Iterator[str]:
    """Yield notes on how non-exponential waits were treated."""
    if exact := [e.name for e in system.events if e.wait and e.name not in autonomous.approximated]:
        yield (
            f"The wait of {', '.join(exact)} is treated as a chain of exponential stages, which is "
            "exact. The eigenvalues are those of the model with its stages."
        )
    if autonomous.approximated:
        effect = (
            "It competes with another exit, so R0, the equilibria and their stability are all "
            "approximations."
            if autonomous.inexact
            else "R0 and the equilibria depend only on the mean, but the eigenvalues and the "
            "stability of an endemic equilibrium are approximations."
        )
        names = ", ".join(autonomous.approximated)
        yield f"The wait of {names} is replaced by an exponential one of the same mean. {effect}"


def on_disease_free(
    system: System,
    autonomous: AutonomousSystem,
    generation: NextGeneration,
    facts: Mapping[str, Any],
) -> Iterator[str]:
    """Yield notes on how the disease-free state was chosen, and what it leaves out."""
    ode, state = generation.free.ode, facts["disease_free"]["state"]
    if ode.directions.shape[1] < len(ode.field.keys):
        yield (
            "With no one infected, some totals never change. The disease-free state keeps the "
            "scenario's own, with the infected put back where they came from, and the zero "
            "eigenvalues of those totals are left out."
        )
    sources = {key for keys in origins(system.events, system.infected).values() for key in keys}
    moved = {key for event in ode.field.events for key in event.change}
    after = {
        key
        for event in system.events
        if any(event.change.get(key, 0) < 0 for key in system.infected)
        for key, _ in event.products
    }
    if kept := sorted(key for key in after - sources - moved if state.get(key)):
        yield (
            f"Those who start in {', '.join(kept)} stay there in the disease-free state. For R0 in "
            "a wholly susceptible population, start them among the susceptible."
        )
    states = [state, *(point["state"] for point in facts["endemic"])]
    if missing := [key for key in autonomous.stages if any(key not in each for each in states)]:
        yield f"Tallies that only grow and affect no rate are left out: {', '.join(missing)}."
    known = {*autonomous.system.parameters, *autonomous.system.compartments}
    if facts["formula"] and (named := sorted(parse(facts["formula"], known).names & state.keys())):
        yield f"In the formula, take {', '.join(named)} at the disease-free state."


def on_equilibria(system: System, facts: Mapping[str, Any]) -> Iterator[str]:
    """Yield notes on the limits of what the equilibria and their stability show."""
    members = system.monitored["transmission"].members
    for point in facts["endemic"]:
        level = sum(point["state"].get(key, 0.0) for key in members)
        if level < _FEW and point["stable"] is not False:
            yield (
                f"An endemic equilibrium has only {rounded(level, 2)} people in "
                f"{', '.join(members[:8])}. In whole people the infection would die out by chance "
                "rather than stay there; `hivstoch extinction` gives the odds."
            )
    if facts["r0"] < 1 and any(point["stable"] for point in facts["endemic"]):
        yield "Infection can persist although R0 is below 1, if enough people start infected."
    bound, start = facts["population_bound"], sum(system.initial.values())
    if bound is not None and start > 1.05 * bound:
        yield (
            f"The population starts at {rounded(start)}, above its long-run bound of "
            f"{rounded(bound)}. R0 describes the disease-free state, not the start."
        )
    yield (
        "Stability is local, from the eigenvalues; nothing global is claimed. Endemic equilibria "
        "come from a numerical search, which can miss some."
    )


def on_sensitivity(facts: Mapping[str, Any]) -> Iterator[str]:
    """Yield a note naming the parameters that have no sensitivity index."""
    if missing := [key for key, index in facts["sensitivity"].items() if index is None]:
        yield (
            f"There is no sensitivity index for {', '.join(missing)}: R0 is zero, has a corner, or "
            "cannot be worked out the same way at values nearby. A crossing may be missed too."
        )
