"""What the arguments `draws` and `forecast` stand for, a fit among the rest."""

from collections.abc import Mapping, Sequence
from typing import Any

from hivstoch.ensemble.draws import Draws, draws_for, forecast_draws
from hivstoch.errors import InputError
from hivstoch.model.files.load import result_folder
from hivstoch.model.files.run_record import FIT, PRIOR
from hivstoch.model.scenario import Scenario
from hivstoch.model.uncertainty.history import History
from hivstoch.results import read
from hivstoch.storage.result_base import ResultBase


def resolved(
    source: Any, scenarios: Sequence[Scenario], forecast: Any = False
) -> tuple[Draws | None, list[Scenario]]:
    """Return the draws, and the scenarios to use with them, in which a value that was set stays."""
    draws = _draws(source, scenarios, forecast)
    past = draws.history.set_before if draws and draws.history else ()
    names = [key for key in draws.names if key not in past] if draws else []
    return draws, [scenario.keeping_set_values(names) for scenario in scenarios]


def _draws(source: Any, scenarios: Sequence[Scenario], forecast: Any) -> Draws | None:
    """Return the draws for some scenarios. A `forecast` that a folder recalls holds its history."""
    if not (isinstance(source, str) and source == PRIOR) and (folder := result_folder(source)):
        source = read(folder)
    if isinstance(source, ResultBase):
        if source.kind != FIT:
            raise InputError(
                f"draws can come from a fit, but not from the result of {source.kind}."
            )
        from hivstoch.inference.forecast import posterior_draws

        return posterior_draws(source, scenarios, bool(forecast))  # type: ignore[arg-type]
    if source is not None and isinstance(forecast, Mapping):
        return forecast_draws(source, scenarios, History.of_argument(forecast, scenarios[0]))
    if forecast:
        raise InputError(
            "--forecast goes on from a fit's last observation, so it needs a fit, as the model or "
            "as --draws."
        )
    return draws_for(source, scenarios)
