"""The errors and the warning that hivstoch raises on purpose."""

import difflib
import numbers
import warnings
from collections.abc import Iterable


class HivstochError(Exception):
    """Base of every error whose message is written for the user."""


class InputError(HivstochError, ValueError):
    """The scenario, a file or an argument is at fault. Commands exit with 2."""


class RunError(HivstochError, RuntimeError):
    """The input was sound, but the work could not be finished. Commands exit with 1."""


class HivstochWarning(UserWarning):
    """The result stands, but the user should know something about it."""


def warn(message: str) -> None:
    warnings.warn(message, HivstochWarning, stacklevel=3)


def whole_number(label: str, value: object, least: int, most: float = float("inf")) -> int:
    """An argument that must be a whole number, also when written as 1e4."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and least <= number <= most:
            return int(number)
    span = f"from {least} up" if most == float("inf") else f"from {least} to {most:,.0f}"
    raise InputError(f"{label} must be a whole number {span}, not {value!r}.")


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence naming the nearest of `known`, or listing them if they are few; else ''."""
    options = list(known)
    by_case = {option.casefold(): option for option in options}
    near = difflib.get_close_matches(word.casefold()[:100], by_case, n=1, cutoff=0.6)
    if near:
        return f" Did you mean '{by_case[near[0]]}'?"
    return f" Choose from: {', '.join(options)}." if 0 < len(options) <= 16 else ""
