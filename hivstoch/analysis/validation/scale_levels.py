"""One level of the convergence study: an ensemble at one scale, compared with the ODE."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from hivstoch.engine.method_selection import Plan, plan
from hivstoch.engine.seeding import VALIDATION
from hivstoch.ensemble.chunks import RunningTotals, Totals, chunks_of, simulate
from hivstoch.ensemble.executors import Pool
from hivstoch.ensemble.map_reduce import map_reduce
from hivstoch.expressions.tree import ZERO, call, name, total
from hivstoch.model.system import System
from hivstoch.model.transforms.linear_chain import without_waits

FLOOR = 0.1  # a gap is a share of the ODE's value, or of this share of its peak if that is more
SPREAD_TOLERANCE = 0.05
_FALSE_ALARMS = 0.001  # the chance of a false failure, over all times and variables together
# Predicted seconds of one core, so that the number of replicates is the same on every machine
_USUAL_SECONDS, _LONG_SECONDS, _MAX_SECONDS = 1.5, 12.0, 60.0
_MIN_REPLICATES = 100


@dataclass(frozen=True)
class Survivors:
    """Means over the replicates in which transmission has not ended, shaped as in `Ensemble`."""

    mean: np.ndarray
    error: np.ndarray
    share: np.ndarray  # of all replicates, by time


@dataclass(frozen=True)
class Ensemble:
    """The means and sds at one scale, divided by its factor. Arrays are variable by time."""

    method: str
    replicates: int
    mean: np.ndarray
    sd: np.ndarray
    survivors: Survivors | None = None

    @property
    def error(self) -> np.ndarray:
        """The standard error of the mean."""
        return self.sd / np.sqrt(self.replicates)


@dataclass(frozen=True)
class ScaleLevel:
    """The verdict at one scale: a row of the table `scales`."""

    scale: float
    method: str
    replicates: int
    gap: float  # the largest over all times and variables
    sampling_error: float  # likewise, at a confidence that allows for their number
    spread_gap: float  # NaN if the spread could not be checked
    means_agree: bool
    spread_agrees: bool
    passed: bool


def count_variables(system: System) -> tuple[str, ...]:
    """Return the compartments and counters. Other outputs need not follow the ODE, or scale.

    A compartment with strata is checked by its total, since its cells may be too small to judge.
    """
    wholes = dict.fromkeys(key.partition("[")[0] for key in system.compartments)
    return (*wholes, *system.counters)


def plan_level(system: System, method: str, times: np.ndarray, *, survivors: bool = False) -> Plan:
    """Return the plan that simulates a system's counts.

    `survivors` adds a copy of each count that is undefined once transmission has ended, so its mean
    is over the survivors. Gamma waits of whole shape are run as stages if following individuals
    would take too long.
    """
    keys = count_variables(system)
    outputs = {key: total(map(name, cells)) for key, cells in system.totals.items()}
    if survivors and system.monitored:
        goes_on = call(">", total(map(name, system.monitored["transmission"].members)), ZERO)
        undefined = call("/", ZERO, ZERO)
        outputs |= {
            f"{k} alive": call("if", goes_on, outputs.get(k, name(k)), undefined) for k in keys
        }
    system = replace(system, outputs=outputs, variables=tuple(dict.fromkeys([*keys, *outputs])))
    staged = without_waits(system)
    if method == "auto" and system.has_waits and not staged.approximated and not system.actions:
        in_stages = plan(staged.system, method, times)
        if in_stages.events * _MIN_REPLICATES > 2e7:
            return in_stages
    return plan(system, method, times)


def affordable_replicates(chosen: Plan) -> int:
    """Return how many replicates fit the time budget, or 0 if even the minimum does not."""
    if _MIN_REPLICATES * chosen.seconds > _MAX_SECONDS:
        return 0
    wanted = max(
        min(_USUAL_SECONDS / chosen.seconds, 100_000),
        min(_LONG_SECONDS / chosen.seconds, 1000),
        _MIN_REPLICATES,
    )
    return int(float(f"{wanted:.1g}"))


def simulate_level(
    chosen: Plan, counts: int, factor: float, replicates: int, seed: int, purpose: int, pool: Pool
) -> Ensemble:
    """Simulate the ensemble at one scale. The plan's first `counts` variables are the counts."""
    running = RunningTotals(Totals.empty(chosen.solver), replicates)
    chunks = chunks_of(chosen, seed, replicates, (VALIDATION, purpose))
    map_reduce(pool, simulate, chunks, running, f"scale × {factor:g}")
    summary, shape = running.totals.summary, (-1, len(chosen.solver.times))
    mean, sd = summary.mean.reshape(shape) / factor, summary.sd.reshape(shape) / factor
    found = Ensemble(chosen.solver.method, replicates, mean[:counts], sd[:counts])
    if len(mean) == counts:
        return found
    alive = summary.moments[:, 0].reshape(shape)[-1]
    error = np.where(alive > 1, sd[counts:] / np.sqrt(np.maximum(alive, 1)), np.nan)
    return replace(found, survivors=Survivors(mean[counts:], error, alive / replicates))


def weights(ode: np.ndarray) -> np.ndarray:
    """Return the denominators of relative gaps. They are 1 for a variable that stays at zero."""
    found = np.maximum(np.abs(ode), FLOOR * np.abs(ode).max(axis=1, keepdims=True))
    return np.where(found > 0, found, 1.0)


def critical_value(replicates: int, comparisons: int) -> float:
    """Return Student's critical value, with Bonferroni's correction for many comparisons."""
    return float(stdtrit(replicates - 1, 1 - _FALSE_ALARMS / (2 * comparisons)))


def margins(
    ensemble: Ensemble, ode: np.ndarray, true_sd: np.ndarray | None, factor: float
) -> np.ndarray:
    """Return how far sampling error can take each mean from the ODE, per unit of scale.

    `true_sd` is the sd at a factor of 1, where it is known. A sample's own sd is far too low if the
    mean rests on rare, large outbreaks and the sample has none of them.
    """
    size = ensemble.replicates
    # A count that no replicate has raised yet shows no spread, but is as uncertain as one person.
    error = np.maximum(ensemble.error, 1 / (size * factor))
    if true_sd is not None:
        error = np.maximum(error, true_sd / np.sqrt(size * factor))
    is_moved = np.any(ode != 0, axis=1, keepdims=True)
    return np.where(is_moved, critical_value(size, ode.size) * error, 0.0)


def compare_with_ode(
    ensemble: Ensemble,
    ode: np.ndarray,
    margin: np.ndarray,
    expected_sd: np.ndarray | None,
    factor: float,
    scale: float,
    tolerance: float,
) -> ScaleLevel:
    """Compare the means with the ODE, and the sds with the linear noise approximation's.

    A level passes only if its sampling error is small too, so that noise cannot hide a gap.
    """
    size = ensemble.replicates
    z = critical_value(size, ode.size)
    gap, error = np.abs(ensemble.mean - ode) / weights(ode), margin / weights(ode)
    means_agree = bool(np.all(gap <= tolerance + error))
    spread_gap, spread_agrees = np.nan, True
    if expected_sd is not None and expected_sd.any():
        expected = expected_sd / np.sqrt(factor)
        is_normal = (expected * factor >= 2) & (ode >= 5 * expected)
        ratios = np.abs(ensemble.sd[is_normal] / expected[is_normal] - 1)
        spread_gap = float(ratios.max()) if len(ratios) else np.nan
        spread_agrees = bool(spread_gap <= SPREAD_TOLERANCE + z / np.sqrt(2 * size))
    passed = means_agree and spread_agrees and bool(error.max() <= tolerance)
    figures = float(gap.max()), float(error.max()), spread_gap
    return ScaleLevel(
        scale * factor, ensemble.method, size, *figures, means_agree, spread_agrees, passed
    )
