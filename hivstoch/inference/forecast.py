"""The draws that a fit gives to other commands, from the start or from its last observation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from hivstoch.ensemble.draws import Draws, draws_for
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
    table, history, notes = fit.posterior, None, []
    last = moment(fit.scenario, fit.facts["last_observation"])
    if not fit.converged:
        notes.append("The fit has not converged, so its draws may not be those of the posterior.")
    if forecast:
        states = fit.tables["states"]
        people = [key for key in states if key in fit.scenario.initial]
        states = states.assign(
            **{key: states[key].clip(lower=0) / fit.scenario.settings.scale for key in people}
        )
        table = pd.concat([table.drop(columns=list(states), errors="ignore"), states], axis=1)
        history = History(fit.facts["last_observation"], fit.scenario, tuple(states))
        for scenario in scenarios:
            history.check(scenario)
    elif any(_course(scenario) != _course(fit.scenario) for scenario in scenarios):
        notes.append(
            "The changes apply from the start, so they rewrite the history that was fitted. To "
            f"apply them only after the last observation, {last}, add --forecast."
        )
    draws = draws_for(table, scenarios)
    assert draws is not None
    return replace(draws, what="the posterior", history=history, caveats=tuple(notes))


def _course(scenario: Scenario) -> dict[str, Any]:
    return {k: v for k, v in scenario.document.items() if k not in _HARMLESS and v}
