"""Formatting numbers for sentences, tables and axes."""

import math
from numbers import Real
from typing import Any

import numpy as np

from hivstoch.model.scenario import Scenario

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def rounded(value: Any, digits: int = 4) -> str:
    """Format a number to `digits` significant digits, or a large one whole, as in 12,346.

    Text is returned as it is, a Boolean as yes or no, and a missing value as a dash.
    """
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    if not isinstance(value, Real) or math.isnan(value):
        return "-"
    number = float(value) + 0  # adding zero turns -0.0 into 0.0
    return f"{number:,.0f}" if 10 ** (digits - 1) <= abs(number) < 1e12 else f"{number:.{digits}g}"


def precise(value: float) -> str:
    """Format a number to ten significant digits, which shows an input as it was typed."""
    return f"{value:.10g}"


def percent(probability: float) -> str:
    """Format a probability as a percentage. Only exactly 0 and 1 read as 0% and 100%."""
    if 0 < probability < 1e-6:
        return f"{probability:.3g}"
    digits = min(15, 1 - math.floor(math.log10(1 - probability))) if 0.99 < probability < 1 else 3
    return f"{100 * probability:.{digits}g}%"


def rough_percent(fraction: float, sign: str = "") -> str:
    """Format a fraction of any size as a percentage to two digits. `sign` can be '+'."""
    return f"{float(f'{100 * fraction:.2g}'):{sign},g}%"


def counted(number: int, noun: str) -> str:
    """Return a count with its noun: '1 point' or '2,000 points'."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def moment(scenario: Scenario, time: float) -> str:
    """Format a time as 'day 30' or 'year 2030', or as 't = 30' if the scenario names no unit."""
    unit = scenario.time_unit.removesuffix("s") if len(scenario.time_unit) > 2 else ""
    return f"{unit} {time:.10g}" if unit else f"t = {time:.10g} {scenario.time_unit}".strip()


def compact(value: float, digits: int) -> str:
    """Format a number for a figure, as in 2,500,000 or 2×10⁻⁵."""
    if needs_power(value):
        return scientific(value, digits)
    return f"{float(f'{value:.{digits}g}') + 0:,.15g}".replace("-", "−")


def needs_power(value: float) -> bool:
    """Whether a number is too large or too small to write out in a figure."""
    return bool(value) and not 1e-4 <= abs(value) < 1e9


def scientific(value: float, digits: int) -> str:
    """Format a number with a power of ten, as in 2×10⁻⁵."""
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    lead = f"{float(mantissa):.{digits}g}×".removeprefix("1×")
    return f"{lead}10{str(int(power)).translate(_SUPERSCRIPTS)}".replace("-", "−")
