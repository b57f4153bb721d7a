"""A system held still at one time, which is what R0 and equilibria are properties of."""

from dataclasses import dataclass, replace

from hivstoch.model.elements import Event
from hivstoch.model.system import System
from hivstoch.model.transforms.linear_chain import without_waits


@dataclass(frozen=True)
class AutonomousSystem:
    """`system` has no waits, schedules or actions, and the time `t` is one of its parameters."""

    system: System
    stages: dict[str, tuple[str, ...]]  # the stages of each of the scenario's compartments
    approximated: tuple[str, ...]  # the events whose wait became an exponential of the same mean
    inexact: tuple[str, ...]  # those of them that compete with another exit, which can alter R0

    def with_parameter(self, key: str, value: float) -> "AutonomousSystem":
        parameters = {**self.system.parameters, key: value}
        return replace(self, system=replace(self.system, parameters=parameters))

    def by_compartment(self, values: dict[str, float]) -> dict[str, float]:
        """Values by stage, added up for each compartment that has all of its stages among them."""
        return {
            key: float(sum(values[stage] for stage in stages))
            for key, stages in self.stages.items()
            if all(stage in values for stage in stages)
        }


def freeze(system: System, time: float) -> AutonomousSystem:
    frozen = replace(system, parameters=system.parameters_in_force(time), schedules={}, actions=())
    staged = without_waits(frozen)
    inexact = tuple(
        event.name
        for event in system.events
        if event.name in staged.approximated
        and any(_interrupts(other, event) for other in system.events if other is not event)
    )
    return AutonomousSystem(staged.system, staged.stages, staged.approximated, inexact)


def _interrupts(other: Event, waiting: Event) -> bool:
    source = waiting.reactants[0][0]
    return other.change.get(source, 0) < 0 or bool(other.wait and other.reactants[0][0] == source)
