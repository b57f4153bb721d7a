"""What papers derive by hand: R0, equilibria, stability and sensitivity, for any scenario."""

import math
import numbers
from typing import Any

import pandas as pd

from hivstoch.analysis.stability import notes
from hivstoch.analysis.stability.equilibria import (
    describe_disease_free,
    describe_endemic,
    population_bound,
)
from hivstoch.analysis.stability.exact_waits import with_exact_waits
from hivstoch.analysis.stability.next_generation import next_generation
from hivstoch.analysis.stability.published_claims import check_claims
from hivstoch.analysis.stability.result import Analysis
from hivstoch.analysis.stability.sensitivity import R0Function
from hivstoch.analysis.stability.variation import Variation
from hivstoch.errors import InputError
from hivstoch.model.flatten import flatten
from hivstoch.model.notes import counting_notes
from hivstoch.model.scenario import Scenario
from hivstoch.model.transforms.autonomous import freeze
from hivstoch.storage.result_base import as_json


def analyze(scenario: Scenario, *, at: float | None = None) -> Analysis:
    """Return the analysis of the scenario's ODE, with parameters held at their values `at` a time.

    That time is the start unless given. An InputError says why if there is no disease-free state.
    """
    from hivstoch.analysis.stability.symbolic_r0 import formula  # sympy is slow to import

    system = flatten(scenario)
    time = system.start if at is None else _checked_time(at, system.start)
    autonomous = with_exact_waits(freeze(system, time))
    generation = next_generation(autonomous.system)
    r0_of = {
        key: R0Function(Variation(scenario, system, time, key), generation.r0)
        for key in scenario.parameters
    }
    facts: dict[str, Any] = {
        "r0": generation.r0,
        "r0_round_trip": generation.round_trip,
        "shares": autonomous.by_compartment(generation.shares),
        "formula": None if system.has_waits else formula(autonomous.system, generation),
        "sensitivity": {key: function.index() for key, function in r0_of.items()},
        "thresholds": {key: function.threshold() for key, function in r0_of.items()},
        "disease_free": describe_disease_free(autonomous, generation),
        "endemic": describe_endemic(autonomous, generation),
        "population_bound": population_bound(system, dict(autonomous.system.parameters)),
    }
    facts["printed"] = check_claims(scenario.printed, facts, r0_of)
    sentences = (
        *counting_notes(flatten(scenario)),
        *notes.on_time(scenario, system, time),
        *notes.on_reading(system),
        *notes.on_waits(system, autonomous, generation),
        *notes.on_growth(generation),
        *notes.on_disease_free(system, autonomous, generation, facts),
        *notes.on_sensitivity(facts),
        *notes.on_equilibria(system, facts),
    )
    rows = [(k, f.value, facts["sensitivity"][k], facts["thresholds"][k]) for k, f in r0_of.items()]
    table = pd.DataFrame(rows, columns=["parameter", "value", "index", "threshold"])
    table = table.astype(dict.fromkeys(["value", "index", "threshold"], float))
    arguments = {} if at is None else {"at": time}
    return Analysis(scenario, as_json(facts), {"sensitivity": table}, arguments, sentences)


def _checked_time(at: float, start: float) -> float:
    if not (isinstance(at, numbers.Real) and start <= at < math.inf):
        raise InputError(f"--at should be a time from the start, {start:g}, onwards, not {at!r}.")
    return float(at)
