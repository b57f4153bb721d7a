"""The error and warning classes, and helpers for writing their messages."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from traceback import walk_stack
from typing import Any

from hivstoch.errors.wording import for_reader


class HivstochError(Exception):
    """The base class of `InputError` and `RunError`, whose messages are written for the user.

    Attributes
    ----------
    args : tuple of str
        The message as a command prints it. `str(error)` names arguments in place of its flags.

    Examples
    --------
    >>> import hivstoch as hs
    >>> try:
    ...     hs.load("screenin")
    ... except hs.HivstochError as error:
    ...     print(error)
    'screenin' is neither a built-in model nor a file. Did you mean 'screening'?
    """

    def __str__(self) -> str:
        return for_reader(self.written)

    @property
    def written(self) -> str:
        """The message with its flags, for a note that is stored or an error on a worker."""
        return super().__str__()


class InputError(HivstochError, ValueError):
    """A scenario, a file or an argument is invalid. Commands exit with status 2.

    It is also a `ValueError`.

    Attributes
    ----------
    args : tuple of str
        The message, which names the cause and, where it can, the correction.

    Examples
    --------
    >>> import hivstoch as hs
    >>> try:
    ...     hs.load("screening").set(bta=0.001)
    ... except hs.InputError as error:
    ...     print(error)
    Cannot set 'bta': no parameter or compartment has that name. Did you mean 'beta'?
    """


class RunError(HivstochError, RuntimeError):
    """The input was valid, but the work could not be finished. Commands exit with status 1.

    Typical causes are a full disk and a cluster that does not answer. It is also a `RuntimeError`.

    Attributes
    ----------
    args : tuple of str
        The message, which says what stopped the work and how to continue.

    Examples
    --------
    >>> import hivstoch as hs
    >>> try:  # doctest: +SKIP
    ...     result = hs.run("screening", out="results")
    ... except hs.RunError as error:
    ...     print(f"Not finished: {error}")
    """


class HivstochWarning(UserWarning):
    """The work went ahead, but there is something that the user should know about it.

    Attributes
    ----------
    args : tuple of str
        The message.

    Examples
    --------
    >>> import warnings
    >>> import hivstoch as hs
    >>> model = {"parameters": {"k": 1}, "initial": {"X": 9}, "equations": {"X": "-X"}}
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", hs.HivstochWarning)
    ...     scenario = hs.load(model)
    >>> print(caught[0].message)
    scenario: nothing uses the parameter k.
    """


def warn(message: str) -> None:
    """Issue a HivstochWarning, from the line of the user's code that led to it."""
    names = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(inspect.currentframe()))
    inside = takewhile(lambda name: name.startswith("hivstoch."), names)
    warnings.warn(for_reader(message), HivstochWarning, stacklevel=len(list(inside)) + 1)


def whole_number(label: str, value: object, least: int, most: float = float("inf")) -> int:
    """Return an argument as an int, accepting 1e4. Raises InputError outside `least` to `most`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and least <= number <= most:
            return int(number)
    span = f"from {least} up" if most == float("inf") else f"from {least} to {most:,.0f}"
    raise InputError(f"{label} must be a whole number {span}, not {value!r}.")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest of `known`, or '' if none is near."""
    by_case = {option.casefold(): option for option in known}
    near = difflib.get_close_matches(word.casefold()[:100], by_case, n=1, cutoff=0.6)
    return f" Did you mean '{by_case[near[0]]}'?" if near else ""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest of `known`, or lists them if few; else ''."""
    options = list(known)
    if near := did_you_mean(word, options):
        return near
    return f" Choose from: {', '.join(options)}." if 0 < len(options) <= 16 else ""


def few(items: Sequence[str], most: int = 8) -> str:
    """Return the first items and the number of the rest, as in 'a, b and 3 more'."""
    listed, rest = ", ".join(items[:most]), len(items) - most
    return f"{listed} and {rest:,} more" if rest > 0 else listed


def few_values(values: Mapping[str, float]) -> str:
    """Return the first twelve names with their values, as in 'beta = 0.3, mu = 0.02'."""
    return ", ".join(f"{key} = {value:.6g}" for key, value in list(values.items())[:12])


class Absent(InputError, AttributeError):
    """A result lacks the attribute that was asked for, so `hasattr` gives False."""


class DrawError(InputError):
    """Some draws cannot be simulated. `draws` is a mask of them, and `names` are to blame."""

    def __init__(self, message: str, draws: Any = None, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.draws, self.names = draws, frozenset(names)
