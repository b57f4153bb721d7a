"""The draws that a fit gives to other commands, from the start or from its last observation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from hivstoch.ensemble.draws import Draws, draws_for, forecast_draws, with_states
from hivstoch.inference.result import Fit
from hivstoch.model.scenario import Scenario
from hivstoch.model.uncertainty.history import History
from hivstoch.text.numbers import moment

# What a scenario may change without changing the model's course
_HARMLESS = {
    "run",
    "title",
    "about",
    "source",
    "outputs",
    "observations",
    "priors",
    "sweep",
    "printed",
}


def posterior_draws(fit: Fit, scenarios: Sequence[Scenario], forecast: bool) -> Draws:
    """Return a fit's draws for some scenarios. With `forecast`, each has its state too."""
    last, notes = fit.facts["last_observation"], []
    if not fit.converged:
        notes.append("The fit has not converged, so its draws may not be those of the posterior.")
    if forecast:
        states = fit.tables["states"]
        people = [key for key in states if key in fit.scenario.initial]
        states = states.assign(
            **{key: states[key].clip(lower=0) / fit.scenario.settings.scale for key in people}
        )
        history = History(last, fit.scenario, tuple(states), tuple(fit.facts.get("set_before", ())))
        ahead = forecast_draws(with_states(fit.posterior, states), scenarios, history)
        return replace(ahead, caveats=tuple(notes))
    if any(_course(scenario, last) != _course(fit.scenario, last) for scenario in scenarios):
        notes.append(
            "The changes apply from the start, so they rewrite the history that was fitted. To "
            f"apply them only after the last observation, {moment(fit.scenario, last)}, add "
            "--forecast."
        )
    draws = draws_for(fit.posterior, scenarios)
    assert draws is not None
    return replace(draws, what="the posterior", caveats=tuple(notes))


def _course(scenario: Scenario, until: float) -> dict[str, Any]:
    """Return the parts of a scenario that can bear on its course up to a time."""
    actions = [each for each in scenario.document.get("actions", ()) if not _is_after(each, until)]
    parts = {**scenario.document, "actions": actions}
    return {k: v for k, v in parts.items() if k not in _HARMLESS and v}


def _is_after(action: Mapping[str, Any], time: float) -> bool:
    """Whether an action's times are all later. One that is an expression may be drawn earlier."""
    times = action["at"] if isinstance(action.get("at"), list) else [action.get("at")]
    return all(isinstance(each, int | float) and each > time for each in times)
