"""Splits the gap between a mean and the ODE into its causes, and describes them in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hivstoch.analysis.validation import scale_levels
from hivstoch.analysis.validation.departures import NONLINEARITY, SHORTAGE
from hivstoch.engine.methods import METHODS
from hivstoch.model.scenario import Scenario
from hivstoch.text.numbers import moment, rough_percent, rounded

_Z_95 = 1.96


@dataclass(frozen=True)
class LeapBias:
    """An estimate of the bias of tau-leaping. Arrays are as in an `Ensemble`."""

    source: str  # how it was measured, in words
    bias: np.ndarray
    error: np.ndarray  # the standard error of the bias
    error_without: np.ndarray  # and that of the mean less the bias


def split_gap(
    ensemble: scale_levels.Ensemble,
    ode: np.ndarray,
    margins: np.ndarray,
    causes: Sequence[str],
    leap: LeapBias | None,
) -> tuple[Any, dict[str, Any]]:
    """Return the index (variable, time) of the gap that most needs explaining, and its parts.

    It is the largest gap that is beyond its sampling error in `margins`, or else the largest. The
    parts are shares of `scale_levels.weights`.
    """
    gaps, weights = ensemble.mean - ode, scale_levels.weights(ode)
    is_real = np.abs(gaps) > margins
    sizes = np.abs(gaps) / weights * (is_real if is_real.any() else 1)
    cell = np.unravel_index(np.argmax(sizes), sizes.shape)
    gap, weight, z = (
        gaps[cell],
        weights[cell],
        scale_levels.critical_value(ensemble.replicates, ode.size),
    )
    bias, margin = 0.0, margins[cell]
    if leap:
        bias, margin = leap.bias[cell], z * leap.error_without[cell]
    die_out = 0.0
    # Without these causes the mean is exact, however many replicates die out.
    if is_real[cell] and {NONLINEARITY, SHORTAGE} & {*causes} and ensemble.survivors:
        survivors = ensemble.survivors
        if survivors.share[cell[1]] < 1 and abs(survivors.mean[cell] - ode[cell]) < abs(gap):
            die_out = ensemble.mean[cell] - survivors.mean[cell]
            margin = np.hypot(z * survivors.error[cell], margin if leap else 0.0)
    remainder = gap - die_out - bias
    return cell, {
        "gap": gap / weight,
        "sampling_error": margins[cell] / weight,
        "comparisons": ode.size,
        "ode_is_zero": not ode[cell[0]].any(),
        "noise": not is_real[cell],
        "die_out": die_out / weight,
        "leap_bias": bias / weight,
        "leap_bias_error": _Z_95 * leap.error[cell] / weight if leap else np.nan,
        "leap_bias_from": leap.source if leap else "",
        "remainder": remainder / weight,
        "remainder_error": margin / weight,
        "causes": list(causes),
        "nonlinearity": remainder / weight if is_real[cell] and NONLINEARITY in causes else 0.0,
    }


def completed(parts: Mapping[str, Any], means: pd.DataFrame, replicates: int) -> Mapping[str, Any]:
    """Return a stored explanation, with the keys added that release 0.1 did not store.

    Its sampling error, which was for one comparison at 95%, is widened to allow for all of them.
    """
    if "noise" in parts:
        return parts
    rows = means[means["scale"] == means["scale"].iloc[0]]
    own = rows[rows["variable"] == parts["variable"]]
    weights = scale_levels.weights(own["ode"].to_numpy()[None])[0]
    weight = weights[np.argmin(np.abs(own["time"] - parts["time"]))]
    error = max(parts["sampling_error"] / _Z_95, 1 / (replicates * weight))
    margin = scale_levels.critical_value(replicates, len(rows)) * error
    return {
        **parts,
        "share_of": weight,
        "sampling_error": margin,
        "comparisons": len(rows),
        "ode_is_zero": not own["ode"].any(),
        "noise": abs(parts["gap"]) <= margin,
        "remainder": parts["nonlinearity"],
        "remainder_error": margin,
        "causes": None,
    }


def in_words(scenario: Scenario, parts: Mapping[str, Any], method: str) -> list[str]:
    """Return the explanation as sentences, with each part of the gap counted in people."""
    if not parts["gap"]:
        return [f"At scale {parts['scale']:g} every mean equals the ODE's value."]
    lines = [_gap(scenario, parts), _sampling_error(parts)]
    if parts["noise"]:
        return lines
    return [*lines, _die_out(parts), _leap_bias(parts, method), _remainder(parts)]


def _people(parts: Mapping[str, Any], key: str, *, signed: bool = False) -> str:
    """Format one part of the gap as a number of people."""
    value = float(parts[key] * parts["share_of"])
    return "+" * (signed and value > 0) + rounded(value, 4 if signed else 2)


def _gap(scenario: Scenario, parts: Mapping[str, Any]) -> str:
    relative = f", or {rough_percent(parts['gap'], '+')} of the ODE's value"
    if not np.isclose(parts["share_of"], abs(parts["ode"]), atol=0):
        relative = (
            f", or {rough_percent(parts['gap'], '+')} of a tenth of its peak "
            f"({rounded(parts['share_of'])})"
        )
    if parts["ode_is_zero"]:
        relative = ""
    return (
        f"At scale {parts['scale']:g} the largest gap{' beyond noise' * (not parts['noise'])} is "
        f"in {parts['variable']} at {moment(scenario, parts['time'])}: a mean of "
        f"{rounded(parts['mean'])} against the ODE's {rounded(parts['ode'])}. That is "
        f"{_people(parts, 'gap', signed=True)}{relative}."
    )


def _sampling_error(parts: Mapping[str, Any]) -> str:
    if parts["ode_is_zero"]:
        return "That is not sampling error: no replicate leaves zero if the true mean is zero."
    reach = (
        f"Sampling error can reach ±{_people(parts, 'sampling_error')} there, allowing for the "
        f"{parts['comparisons']:,} comparisons made"
    )
    if not parts["noise"]:
        return f"{reach}; more replicates shrink only this part."
    if parts["causes"] == []:
        return f"{reach}. This gap is noise: the model is linear, so its true mean is the ODE's."
    return f"{reach}. This gap may be only noise, which more replicates would shrink."


def _die_out(parts: Mapping[str, Any]) -> str:
    if not parts["died_out"]:
        return "Die-out accounts for none of it."
    if parts["survivors"] is None:
        return (
            "Transmission is over in every replicate by then, so die-out cannot be told from the "
            "rest."
        )
    part = _people(parts, "die_out", signed=True) if parts["die_out"] else "none of it"
    is_closer = abs(parts["survivors"] - parts["ode"]) < abs(parts["mean"] - parts["ode"])
    return (
        f"Die-out accounts for {part}: transmission is over in "
        f"{rough_percent(parts['died_out'])} of "
        f"replicates, and the mean among the survivors is {rounded(parts['survivors'])}"
        + ("." if is_closer else ", no closer to the ODE.")
    )


def _leap_bias(parts: Mapping[str, Any], method: str) -> str:
    if not METHODS[method].leaps:
        return "There is no leap bias, as every event is simulated."
    if parts["leap_bias_error"] is None:
        return "Leap bias was not measured: that needs the exact method, or a second scale."
    bias = f"{_people(parts, 'leap_bias', signed=True)} ± {_people(parts, 'leap_bias_error')}"
    return f"Leap bias is {bias}, by {parts['leap_bias_from']}."


def _remainder(parts: Mapping[str, Any]) -> str:
    rest, causes = f"The remaining {_people(parts, 'remainder', signed=True)}", parts["causes"]
    if parts["remainder_error"] is None:
        return f"{rest} cannot be told from noise, with one survivor to go by."
    if abs(parts["remainder"]) <= parts["remainder_error"]:
        return f"{rest} is within its sampling error of ±{_people(parts, 'remainder_error')}."
    if causes:
        return f"{rest} comes from {', or from '.join(causes)}."
    if causes is None:
        return f"{rest} is not accounted for. Validate again to have its cause named."
    return (
        f"{rest} is not accounted for: the model is linear, so its true mean is the ODE's value. "
        "If it stays with more replicates and the exact method, it is a fault."
    )
