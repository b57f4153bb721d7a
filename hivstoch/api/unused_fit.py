"""Tells the user when a fit supplies only its scenario, and not its fitted values."""

from dataclasses import replace
from typing import Any

from hivstoch.ensemble.draws import is_fixed
from hivstoch.errors import warn
from hivstoch.model.files.load import result_folder
from hivstoch.model.files.run_record import FIT, TAKE_A_FIT, recovered_record
from hivstoch.model.scenario import Scenario
from hivstoch.storage.result_base import ResultBase

_MOST_NAMED = 8


def is_fit(source: Any) -> bool:
    """Whether `source` is a fit, or a fit's folder."""
    if isinstance(source, ResultBase):
        return source.kind == FIT
    folder = result_folder(source)
    return folder is not None and recovered_record(folder)["kind"] == FIT


def leaves_fit_unused(source: Any, kind: str, draws: Any) -> bool:
    """Whether `source` is a fit whose values the API function `kind` does not use."""
    return kind not in (*TAKE_A_FIT, FIT) and draws is None and is_fit(source)


def with_caveat(scenario: Scenario, kind: str) -> Scenario:
    """Warn that `kind` has a fit's unfitted values, and make that a note of its result too."""
    if not (names := [key for key in scenario.priors if not is_fixed(scenario, key)]):
        return scenario
    listed = ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
    advice = {
        "ode": "For the fitted curves, use `run` with --method ode.",
        "likelihood": "For the likelihood of each draw, give the fit as --draws too.",
    }.get(kind, "Set them to the fit's estimates first.")
    caveat = f"`{kind}` uses the scenario's own values of {listed}, not the fitted ones. {advice}"
    warn(caveat)
    return replace(scenario, caveats=(caveat,))


def warn_of_alternative(source: Any, draws: Any) -> None:
    """Warn if an alternative in a comparison is a fit, other than the one that gives the draws."""
    folder = result_folder(source)
    used = draws.out if isinstance(draws, ResultBase) else result_folder(draws)
    if folder and is_fit(folder) and not (used and used.resolve() == folder.resolve()):
        warn(
            f"{folder} is a fit, but an alternative supplies only its scenario, so its fitted "
            "values are not used. All scenarios share the base's draws, or those of --draws."
        )
