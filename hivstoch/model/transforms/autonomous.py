"""The autonomous (time-independent) form of a system, for which R0 and equilibria are defined."""

from dataclasses import dataclass, replace

from hivstoch.model.elements import Event
from hivstoch.model.system import System
from hivstoch.model.transforms.linear_chain import Staged, without_waits


@dataclass(frozen=True)
class AutonomousSystem(Staged):
    """A `system` with no waits, schedules or actions, in which the time `t` is a parameter."""

    inexact: tuple[str, ...]  # the approximated waits with a competing exit, which can alter R0

    def with_parameter(self, key: str, value: float) -> "AutonomousSystem":
        parameters = {**self.system.parameters, key: value}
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
    frozen = replace(system, parameters=system.parameters_in_force(time), schedules={}, actions=())
    staged = without_waits(frozen)
    inexact = tuple(
        event.name
        for event in system.events
        if event.name in staged.approximated
        and any(_competes(other, event) for other in system.events if other is not event)
    )
    return AutonomousSystem(staged.system, staged.stages, staged.approximated, inexact)


def _competes(other: Event, waiting: Event) -> bool:
    """Return True if `other` can remove a person before the wait of `waiting` ends."""
    source = waiting.reactants[0][0]
    return other.change.get(source, 0) < 0 or bool(other.wait and other.reactants[0][0] == source)
