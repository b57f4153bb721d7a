"""The points of a sweep, and the partial rank correlations over a sample of them."""

import math
import numbers
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np

from hivstoch.engine.seeding import SWEEP_DESIGN
from hivstoch.errors import InputError, suggest, whole_number
from hivstoch.expressions.lexer import plain
from hivstoch.model.scenario import Scenario
from hivstoch.model.values import as_mapping, is_pandas, native

MOST_POINTS = 100_000


def axes(
    scenario: Scenario, vary: Mapping[str, Any] | None, sample: int | None
) -> dict[str, list[float]]:
    """Return the checked values of each varied name, from `vary` or else the scenario's [sweep]."""
    if is_pandas(vary, "DataFrame"):
        raise InputError(
            "vary cannot be a DataFrame: a sweep runs every combination of values, not a list of "
            'rows. For every combination, give table.to_dict("list").'
        )
    named = {} if vary is None else as_mapping(vary)
    if named is None:
        raise InputError('vary must map names to values, as in {"beta": [0.1, 0.2]}.')
    found = {}
    for given, values in (named or scenario.sweep).items():
        key, known = plain(str(given), subscripts=True), [*scenario.parameters, *scenario.initial]
        if scenario.layout.cells(key)[0] not in known:
            raise InputError(
                f"Cannot vary '{key}': no parameter or compartment has that "
                f"name.{suggest(key, known)}"
            )
        found[key] = (
            _from_text(scenario, key, values, sample)
            if isinstance(values, str)
            else _from_list(key, values)
        )
        if sample is not None and min(found[key]) == max(found[key]):
            raise InputError(f"A sample needs a range for {key}, as in {key}=low:high.")
    if not found:
        raise InputError(
            "There is nothing to vary. Give --vary NAME=a,b,c, or add a [sweep] section."
        )
    return found


def _from_list(key: str, values: Any) -> list[float]:
    values = native(values)
    is_several = isinstance(values, Iterable) and not isinstance(values, Mapping)
    items = [native(value) for value in values] if is_several else [values]
    if not items or not all(isinstance(v, numbers.Real) and math.isfinite(v) for v in items):
        raise InputError(f"The values of {key} must be finite numbers, not {str(values)[:80]}.")
    return list(dict.fromkeys(map(float, items)))


def _from_text(scenario: Scenario, key: str, text: str, sample: int | None) -> list[float]:
    """Parse 'a,b,c' or 'low:high:count', or for a sample 'low:high'."""
    try:
        numbers_given = [float(part) for part in plain(text).split(":" if ":" in text else ",")]
    except ValueError:
        numbers_given = []
    is_range = ":" in text
    if not numbers_given or (is_range and len(numbers_given) not in ((2, 3) if sample else (3,))):
        raise InputError(
            f"Cannot read {key}={text[:80]}. Write a,b,c or low:high:count (with --sample, "
            "low:high)."
        )
    if not is_range or sample:
        return _from_list(key, numbers_given[:2] if is_range else numbers_given)
    _from_list(key, numbers_given)
    low, high, count = numbers_given
    values = np.linspace(
        low, high, whole_number(f"The count in {key}={text}", count, 2, MOST_POINTS)
    )
    return _from_list(
        key, [float(f"{value:.14g}") for value in _in_whole_people(scenario, key, values)]
    )


def _in_whole_people(scenario: Scenario, key: str, values: np.ndarray) -> np.ndarray:
    """Round generated start values to whole people. Parameters are returned as they are."""
    scale = scenario.settings.scale
    is_count = scenario.layout.cells(key)[0] in scenario.initial
    return np.round(values * scale) / scale if is_count else values


def points(
    scenario: Scenario, values: Mapping[str, list[float]], sample: int | None, seed: int
) -> list[dict[str, float]]:
    """Return the full grid, or a Latin hypercube of `sample` points over each name's range.

    See McKay, Beckman and Conover 1979, Technometrics 21:239.
    """
    if sample is None:
        count = math.prod(map(len, values.values()))
        if count > MOST_POINTS:
            raise InputError(
                f"That grid has {count:,} points; the limit is {MOST_POINTS:,}. Try --sample."
            )
        return [dict(zip(values, point, strict=True)) for point in product(*values.values())]
    from scipy.stats import qmc  # slow to import, and a grid does not need it

    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(SWEEP_DESIGN,)))
    unit_cube = qmc.LatinHypercube(len(values), rng=random).random(sample)
    columns = [
        _in_whole_people(scenario, key, min(ends) + shares * (max(ends) - min(ends))).tolist()
        for (key, ends), shares in zip(values.items(), unit_cube.T, strict=True)
    ]
    return [dict(zip(values, point, strict=True)) for point in zip(*columns, strict=True)]
