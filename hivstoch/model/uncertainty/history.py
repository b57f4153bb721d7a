"""What a forecast takes as given: all that happened up to a fit's last observation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hivstoch.errors import InputError
from hivstoch.model.elements import Settings
from hivstoch.model.scenario import Scenario


@dataclass(frozen=True)
class History:
    """The scenario that was `fitted`, and the names whose values at `time` each draw holds.

    `set_before` are the states that were given a value before the fit. That value is part of the
    history, so a scenario that still has it does not start the forecast from it.
    """

    time: float
    fitted: Scenario
    states: tuple[str, ...]
    set_before: tuple[str, ...] = ()

    def as_argument(self) -> dict[str, Any]:
        return {
            "from": self.time,
            "fitted": self.fitted.to_dict(),
            "states": list(self.states),
            "set_before": list(self.set_before),
        }

    @staticmethod
    def of_argument(stored: Mapping[str, Any], like: Scenario) -> "History":
        return History(
            stored["from"],
            like.rebuild(stored["fitted"], like.name),
            tuple(stored["states"]),
            tuple(stored.get("set_before", ())),
        )

    def times(self, settings: Settings) -> np.ndarray:
        """Return the forecast's start, and the run's output times after it."""
        rows = settings.times()
        return np.append(self.time, rows[rows > self.time + settings.grid.tolerance(self.time)])

    def check(self, scenario: Scenario) -> None:
        """Raise an InputError if a scenario cannot go on from here."""
        if waits := [event.name for event in self.fitted.events if event.wait]:
            raise InputError(
                f"--forecast cannot go on from the wait in '{waits[0]}', since a fit does not keep "
                "how long each person has waited. Write its stages as compartments, or leave out "
                "--forecast and give the change a time, with an action or a schedule."
            )
        for action in scenario.actions:
            if (
                action.times
                and action.times[0] < self.time
                and not self._is_old(scenario, action.number)
            ):
                raise InputError(
                    f"{action.label} of {scenario.name} is new, and comes before the forecast "
                    f"starts, at {self.time:.10g}. Move it, or leave out --forecast."
                )
        for key in self.states:
            is_changed = scenario.adjustments.get(key, True) is not self.fitted.adjustments.get(
                key, True
            )
            if is_changed and scenario.adjustments.get(key) and key in self.fitted.adjustments:
                raise InputError(
                    f"{key} was set before the fit, so it cannot be set in terms of itself for a "
                    "forecast. Change it with an action."
                )

    def _is_old(self, scenario: Scenario, number: int) -> bool:
        return scenario.document["actions"][number - 1] in self.fitted.document.get("actions", [])

    def adjusting(self, scenario: Scenario) -> Scenario:
        """Return the scenario in which a state is drawn as it is, unless it has been set since."""
        adjustments = dict(scenario.adjustments)
        for key in (key for key in self.states if key in scenario.formulas):
            if adjustments.get(key, True) is self.fitted.adjustments.get(key, True):
                adjustments.pop(key, None)
                if scenario.formulas[key] is not self.fitted.formulas[key]:
                    adjustments[key] = None
        return replace(scenario, adjustments=adjustments)

    def starting(self, scenario: Scenario) -> Scenario:
        """Return the scenario that starts at `time`, without what its actions have already done."""
        if scenario.settings.until <= self.time:
            raise InputError(
                f"The forecast starts at the last observation, {self.time:.10g}, and the run ends "
                f"at {scenario.settings.until:.10g}. Give a later --until."
            )
        after = self.time + scenario.settings.grid.tolerance(self.time)
        actions = tuple(
            replace(action, after=after, fire_at_start=False)
            if self._is_old(scenario, action.number)
            else action
            for action in scenario.actions
        )
        return replace(
            scenario, actions=actions, settings=replace(scenario.settings, start=self.time)
        )
