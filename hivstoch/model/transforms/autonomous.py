"""The autonomous (time-independent) form of a system, for which R0 and equilibria are defined."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from hivstoch.expressions.tree import name
from hivstoch.model.elements import Event
from hivstoch.model.system import System
from hivstoch.model.transforms.linear_chain import Staged, without_waits


@dataclass(frozen=True)
class AutonomousSystem(Staged):
    """A `system` with no waits, schedules or actions, in which the time `t` is a parameter.

    In a compartment whose waits are not all chains of stages, each wait becomes a rate per person.
    That rate is a parameter of its own, which starts as one over the wait's mean.
    """

    waits: Mapping[str, Event]  # the original event of each such parameter

    def with_parameters(self, values: Mapping[str, float]) -> "AutonomousSystem":
        parameters = {**self.system.parameters, **values}
        return replace(self, system=replace(self.system, parameters=parameters))

    def by_compartment(self, values: dict[str, float]) -> dict[str, float]:
        """Sum `values` over each compartment's stages, skipping any with a stage missing."""
        return {
            key: float(sum(values[stage] for stage in stages))
            for key, stages in self.stages.items()
            if all(stage in values for stage in stages)
        }


def freeze(system: System, time: float) -> AutonomousSystem:
    """Return the autonomous system with the parameter values that are in force at `time`."""
    system.check_reading()  # R0 rests on which events are infections
    parameters = system.parameters_in_force(time)
    frozen = replace(system, parameters=parameters, schedules={}, actions=())
    staged = without_waits(frozen)
    sources = {e.reactants for e in system.events if e.wait and e.name in staged.approximated}
    events, waits = list(system.events), {}
    for position, event in enumerate(system.events):
        if event.wait and event.reactants in sources:
            key = f"wait#{position}"
            waits[key], parameters[key] = event, 1 / event.wait.mean.value
            rate = name(key) * name(event.reactants[0][0])
            events[position] = replace(event, rate=rate, wait=None)
    if waits:
        staged = without_waits(replace(frozen, parameters=parameters, events=tuple(events)))
    names = tuple(event.name for event in waits.values())
    return AutonomousSystem(staged.system, staged.stages, names, waits)
