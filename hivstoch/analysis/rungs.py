"""One rung of the validation ladder: an ensemble at one scale, set against the ODE."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from hivstoch.engine.planning import Plan, plan
from hivstoch.ensemble.run import added_up
from hivstoch.ensemble.workers import Pool
from hivstoch.model.expr import ZERO, call, name, total
from hivstoch.model.system import System
from hivstoch.model.waits import without_waits

FLOOR = 0.1  # a gap is a share of the ODE's value, or of this share of its peak if that is more
SPREAD_TOLERANCE = 0.05
_FALSE_ALARMS = 0.001  # over all times and variables together
# Predicted seconds of one core, so that the number of replicates is the same on every machine
_EASY, _HARD, UNAFFORDABLE = 1.5, 12.0, 60.0
_FEWEST = 100


@dataclass(frozen=True)
class Ensemble:
    """Arrays are variable by time, and per unit of scale."""

    method: str
    replicates: int
    mean: np.ndarray
    sd: np.ndarray
    survivors: np.ndarray | None = None  # the mean where transmission goes on
    surviving: np.ndarray | None = None  # the share of such replicates, by time

    @property
    def error(self) -> np.ndarray:
        return self.sd / np.sqrt(self.replicates)


@dataclass(frozen=True)
class Rung:
    scale: float
    method: str
    replicates: int
    gap: float  # the largest over all times and variables
    sampling_error: float  # likewise, at a confidence that allows for their number
    spread_gap: float  # NaN if the spread could not be checked
    means_agree: bool
    spread_agrees: bool
    passed: bool


def counts_of(system: System) -> tuple[str, ...]:
    """Outputs are left out: their means need not follow the ODE, nor scale as counts do."""
    return (*system.compartments, *system.counters)


def planned(system: System, method: str, times: np.ndarray, *, survivors: bool = False) -> Plan:
    """Where individuals would take too long, whole-shaped gamma waits are run as their stages."""
    keys, outputs = counts_of(system), {}
    if survivors and system.watches:
        goes_on = call(">", total(map(name, system.watches["transmission"].members)), ZERO)
        outputs = {
            f"{key} alive": call("if", goes_on, name(key), call("/", ZERO, ZERO)) for key in keys
        }
    system = replace(system, outputs=outputs, variables=(*keys, *outputs))
    staged = without_waits(system)
    if method == "auto" and system.has_waits and not staged.approximated and not system.actions:
        in_stages = plan(staged.system, method, times)
        if in_stages.events * _FEWEST > 2e7:
            return in_stages
    return plan(system, method, times)


def affordable(chosen: Plan) -> int:
    """A number of replicates, or 0 if even a few would take too long."""
    if _FEWEST * chosen.seconds > UNAFFORDABLE:
        return 0
    wanted = max(min(_EASY / chosen.seconds, 100_000), min(_HARD / chosen.seconds, 1000), _FEWEST)
    return int(float(f"{wanted:.1g}"))


def simulated(
    chosen: Plan, counts: int, factor: float, replicates: int, seed: int, purpose: int, pool: Pool
) -> Ensemble:
    totals = next(added_up([chosen], seed, replicates, pool, (200, purpose), f"scale × {factor:g}"))
    shape = (-1, len(chosen.solver.times))
    mean, sd = (
        values.reshape(shape) / factor for values in (totals.summary.mean, totals.summary.sd)
    )
    found = Ensemble(chosen.solver.method, replicates, mean[:counts], sd[:counts])
    if len(mean) == counts:
        return found
    return replace(
        found,
        survivors=mean[counts:],
        surviving=totals.summary.moments[:, 0].reshape(shape)[-1] / replicates,
    )


def weights(ode: np.ndarray) -> np.ndarray:
    """What a gap is a share of. A variable that stays at zero is judged in people."""
    found = np.maximum(np.abs(ode), FLOOR * np.abs(ode).max(axis=1, keepdims=True))
    return np.where(found > 0, found, 1.0)


def judged(
    ensemble: Ensemble,
    ode: np.ndarray,
    noise: np.ndarray | None,
    factor: float,
    scale: float,
    tolerance: float,
) -> Rung:
    """A rung passes only if its sampling error is small too, so that noise cannot hide a gap."""
    size = ensemble.replicates
    z = stdtrit(size - 1, 1 - _FALSE_ALARMS / (2 * ode.size))
    gap = np.abs(ensemble.mean - ode) / weights(ode)
    # A count that no replicate has raised yet shows no spread, but is as uncertain as one person.
    error = z * np.maximum(ensemble.error, 1 / (size * factor)) / weights(ode)
    error = np.where(np.any(ode != 0, axis=1, keepdims=True), error, 0.0)
    means_agree = bool(np.all(gap <= tolerance + error))
    spread_gap, spread_agrees = np.nan, True
    if noise is not None and noise.any():
        expected = noise / np.sqrt(factor)
        is_normal = (expected * factor >= 2) & (ode >= 5 * expected)
        ratios = np.abs(ensemble.sd[is_normal] / expected[is_normal] - 1)
        spread_gap = float(ratios.max()) if len(ratios) else np.nan
        spread_agrees = bool(spread_gap <= SPREAD_TOLERANCE + z / np.sqrt(2 * size))
    passed = means_agree and spread_agrees and bool(error.max() <= tolerance)
    figures = float(gap.max()), float(error.max()), spread_gap
    return Rung(scale * factor, ensemble.method, size, *figures, means_agree, spread_agrees, passed)
