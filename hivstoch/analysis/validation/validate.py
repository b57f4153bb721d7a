"""Do ensemble means converge to the ODE as the population grows?"""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hivstoch.analysis.validation import scale_levels
from hivstoch.analysis.validation.departures import departures, rounding
from hivstoch.analysis.validation.explanation import Unleaped, split
from hivstoch.analysis.validation.linear_noise import NoApproximation, spread
from hivstoch.analysis.validation.result import Validation
from hivstoch.analysis.validation.scale_levels import Ensemble, ScaleLevel
from hivstoch.engine.ode.solve import solve
from hivstoch.ensemble.executors import Pool
from hivstoch.ensemble.run import seeded
from hivstoch.errors import InputError
from hivstoch.model.flatten import flatten
from hivstoch.model.scenario import Scenario
from hivstoch.storage.result_base import as_json

_FACTORS = (1, 4, 16, 64, 256, 1024, *(4096 * 16**k for k in range(7)))
_FEWEST_RUNGS = 3
_MOST_TIMES = 40
_MOST_PEOPLE = 1e14


class _Ladder:
    def __init__(self, scenario: Scenario, pool: Pool, replicates: int | None) -> None:
        (self.scenario, self.seed), self.pool, self.replicates = seeded(scenario), pool, replicates
        grid = scenario.settings.times()
        self.times = np.union1d(grid[:: _stride(len(grid))], [*grid[:5], grid[-1]])
        self.system = flatten(scenario, rounding=False)
        self.keys = scale_levels.counts_of(self.system)
        self.solution = solve(self.system, self.times)
        self.solution.warn_of_limits()
        self.ode = np.array([self.solution.values[key] for key in self.keys])
        self.notes = list(scenario.notes)
        self.noise = None
        try:
            self.noise = np.array(list(map(spread(self.system, self.times).__getitem__, self.keys)))
        except NoApproximation as reason:
            self.notes.append(
                "The spread was not checked against the linear noise approximation, because "
                f"{reason}."
            )
        self.departures = departures(self.system, self.solution)
        self.runs = 0

    def margins(self, ensemble: Ensemble, factor: float) -> np.ndarray:
        """In a linear model, the linear noise approximation is the true sd."""
        return scale_levels.margins(
            ensemble, self.ode, None if self.departures else self.noise, factor
        )

    def run(self, factor: float, method: str, *, must: bool) -> Ensemble | None:
        chosen = scale_levels.planned(
            flatten(self.scenario, factor), method, self.times, survivors=not self.runs
        )
        size = scale_levels.affordable(chosen)
        if not size and not must:
            return None
        self.runs += 1
        return scale_levels.simulated(
            chosen,
            len(self.keys),
            factor,
            self.replicates or size or 30,
            self.seed,
            self.runs,
            self.pool,
        )

    def climb(
        self, tolerance: float, factors: Sequence[float] | None
    ) -> Iterator[tuple[float, Ensemble, ScaleLevel]]:
        history: list[ScaleLevel] = []
        for factor in factors or _FACTORS:
            is_owed = bool(factors) or not history
            if not is_owed and factor * np.abs(self.ode).max() > _MOST_PEOPLE:
                return
            ensemble = self.run(factor, self.scenario.settings.method, must=is_owed)
            if ensemble is None:
                return
            margins, scale = self.margins(ensemble, factor), self.scenario.settings.scale
            history.append(
                scale_levels.judged(
                    ensemble, self.ode, margins, self.noise, factor, scale, tolerance
                )
            )
            yield factor, ensemble, history[-1]
            if (
                not factors
                and len(history) >= _FEWEST_RUNGS
                and (history[-1].passed or _is_stuck(history))
            ):
                return

    def explanation(self, ensemble: Ensemble, factor: float, top: Ensemble) -> dict[str, Any]:
        """A gap on the first rung, in parts that are shares of `share_of` people."""
        margins, unleaped = self.margins(ensemble, factor), self._unleaped(ensemble, factor, top)
        causes = self.departures + rounding(self.scenario, self.system, factor)
        cell, parts = split(ensemble, self.ode, margins, causes, unleaped)
        survivors = ensemble.survivors
        return {
            "scale": self.scenario.settings.scale * factor,
            "variable": self.keys[cell[0]],
            "time": self.times[cell[1]],
            "mean": ensemble.mean[cell] * factor,
            "ode": self.ode[cell] * factor,
            "survivors": survivors.mean[cell] * factor if survivors else np.nan,
            "died_out": 1 - survivors.share[cell[1]] if survivors else 0.0,
            "share_of": scale_levels.weights(self.ode)[cell] * factor,
            **parts,
        }

    def _unleaped(self, ensemble: Ensemble, factor: float, top: Ensemble) -> Unleaped | None:
        if ensemble.method != "tau":
            return None
        try:
            exact = self.run(factor, "exact", must=False)
        except InputError:  # too many events even to plan
            exact = None
        if exact is not None:
            bias, error = ensemble.mean - exact.mean, np.hypot(ensemble.error, exact.error)
            return Unleaped("comparison with the exact method", bias, error, exact.error)
        if top is ensemble:
            return None
        source = "the gap that is left at the largest scale"
        return Unleaped(source, top.mean - self.ode, top.error, np.hypot(ensemble.error, top.error))

    def table(self, factor: float, ensemble: Ensemble) -> pd.DataFrame:
        columns = {
            "ode": self.ode,
            "mean": ensemble.mean,
            "error": ensemble.error,
            "sd": ensemble.sd,
        }
        columns["expected_sd"] = (
            np.nan * self.ode if self.noise is None else self.noise / np.sqrt(factor)
        )
        columns["survivors"] = ensemble.survivors.mean if ensemble.survivors else np.nan * self.ode
        labels = {
            "time": np.repeat(self.times, len(self.keys)),
            "variable": self.keys * len(self.times),
        }
        values = {key: factor * array.T.ravel() for key, array in columns.items()}
        return pd.DataFrame({"scale": self.scenario.settings.scale * factor, **labels, **values})


def _stride(rows: int) -> int:
    """1, 2, 5, 10, ...: the first that leaves few enough times."""
    return next(
        s for k in range(7) for s in (10**k, 2 * 10**k, 5 * 10**k) if rows <= _MOST_TIMES * s + 1
    )


def _is_stuck(history: list[ScaleLevel]) -> bool:
    """Three rungs on which the gap stands well clear of the noise, and hardly shrinks."""
    last = history[-3:]
    is_clear = all(not rung.means_agree and rung.gap > 5 * rung.sampling_error for rung in last)
    return is_clear and last[-1].gap > 0.8 * last[0].gap and last[-1].sampling_error < 0.01


def convergence_study(
    scenario: Scenario,
    pool: Pool,
    tolerance: float,
    scales: Sequence[float] | None,
    replicates: int | None,
) -> Validation:
    factors = _checked(tolerance, scales, replicates)
    climber = _Ladder(scenario, pool, replicates)
    climbed = list(climber.climb(tolerance, factors))
    solution, notes = climber.solution, climber.notes
    if solution.negative:
        notes.append(
            f"The ODE takes {solution.negative[0]} below zero by t = {solution.negative[1]:g}, "
            "while the simulation stops an event that has no one to take. Make the outflow "
            "vanish with its compartment."
        )
    if solution.approximated:
        notes.append(
            "The ODE is only an approximation here: it uses the mean of the wait in "
            f"{', '.join(solution.approximated)}. A gap that does not close shows how much the "
            "shape of the wait matters, not a fault."
        )
    elif climber.system.has_waits:
        notes.append(
            "The ODE expands each wait into stages, which is exact. Large scales are simulated "
            "in those stages too."
        )
    rows = [vars(rung) for _, _, rung in climbed]
    facts = {
        "passed": climbed[-1][2].passed and not solution.negative,
        "scales": rows,
        "tolerance": tolerance,
        "negative": bool(solution.negative),
        "explanation": climber.explanation(climbed[0][1], climbed[0][0], climbed[-1][1]),
        "seed": climber.seed,
    }
    means = pd.concat(
        [climber.table(factor, ensemble) for factor, ensemble, _ in climbed], ignore_index=True
    )
    arguments = {"tolerance": tolerance, "scales": factors, "replicates": replicates}
    return Validation(
        climber.scenario,
        as_json(facts),
        {"scales": pd.DataFrame(rows), "means": means},
        arguments,
        tuple(notes),
    )


def _checked(tolerance: Any, scales: Any, replicates: int | None) -> list[float] | None:
    if not (isinstance(tolerance, numbers.Real) and 0 < float(tolerance) < 1):
        raise InputError(f"tolerance must be a share between 0 and 1, not {tolerance!r}.")
    if replicates is not None and replicates < 10:
        raise InputError("validate needs at least 10 replicates at each scale.")
    if scales is None:
        return None
    factors = list(scales) if np.ndim(scales) == 1 else []
    if not factors or not all(
        isinstance(f, numbers.Real) and 0 < float(f) < np.inf for f in factors
    ):
        raise InputError(f"scales must be a list of numbers above zero, not {scales!r}.")
    return sorted(set(map(float, factors)))
