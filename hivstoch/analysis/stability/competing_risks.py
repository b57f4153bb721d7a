"""Competing risks: how long people stay in a compartment with waits, and by which exit they leave.

R0 depends on a stay only through its mean and the chance of each exit. Giving each exit a constant
rate, its chance over the mean stay, keeps both.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from hivstoch.errors import InputError
from hivstoch.model.elements import Event, Wait

# The quadrature's panels end at the quantiles with these tail probabilities.
_TAILS = np.append(
    10.0 ** -np.array([100, 70, 50, 35, 25, 20, 16, 12, 9, 6, 4, 3, 2, 1]), [0.3, 0.5]
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


@lru_cache(maxsize=256)
def exit_rates(events: tuple[Event, ...], hazard: float) -> list[float]:
    """Return the equivalent rate of each of a compartment's waits.

    `hazard` is the rate per person of all its other exits together.
    """
    waits = [event.wait for event in events if event.wait]
    if len(waits) == 1 and not hazard:
        return [1 / waits[0].mean.value]
    fixed = {k: wait.mean.value for k, wait in enumerate(waits) if wait.distribution == "fixed"}
    end = min(fixed.values(), default=math.inf)
    if len(first := [k for k in fixed if fixed[k] == end]) > 1:
        raise InputError(
            f"The fixed waits of '{events[first[0]].name}' and '{events[first[1]].name}' end at "
            "the same moment, so neither has a chance of coming first. Make one of them longer."
        )
    laws = {k: _distribution(wait) for k, wait in enumerate(waits) if k not in fixed}
    with np.errstate(all="ignore"):
        start, times, weights = _panels(list(laws.values()), hazard, end)
        spared = weights * np.exp(-hazard * times)
        survival = {k: law.sf(times) for k, law in laws.items()}
        stay = start + np.sum(spared * math.prod(survival.values()))
        chances = np.zeros(len(waits))
        for k, law in laws.items():
            others = math.prod(each for other, each in survival.items() if other != k)
            chances[k] = law.cdf(start) + np.sum(spared * others * np.exp(law.logpdf(times)))
        for k in first:
            chances[k] = np.exp(-hazard * end) * math.prod(law.sf(end) for law in laws.values())
    has_ended = hazard >= 0 or bool(fixed)  # else the integrals may not converge
    if not (has_ended and abs(chances.sum() + hazard * stay - 1) < 1e-9):
        raise InputError(
            f"The chance that the wait of '{events[0].name}' ends before any other exit could not "
            "be worked out accurately, so there is no R0."
        )
    return (chances / stay).tolist()


def _distribution(wait: Wait) -> Any:
    from scipy import stats  # slow to import

    mean = wait.mean.value
    variation = (wait.sd.value / mean) ** 2 if wait.sd else math.nan
    if wait.distribution == "lognormal":
        return stats.lognorm(
            math.sqrt(math.log1p(variation)), scale=mean / math.sqrt(1 + variation)
        )
    shape = wait.shape.value if wait.shape else 1 / variation
    if wait.distribution == "gamma":
        return stats.gamma(shape, scale=mean / shape)
    return stats.weibull_min(shape, scale=mean * math.exp(-math.lgamma(1 + 1 / shape)))


def _panels(laws: Sequence[Any], hazard: float, end: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the first time, nodes and weights of Gauss-Legendre panels in log time."""
    quantiles = [np.append(law.isf(_TAILS), law.ppf(_TAILS[6:])) for law in laws]
    if hazard > 0:
        quantiles.append(np.append(-np.log(_TAILS), 1e-16) / hazard)
    last = min([end, *(each[0] for each in quantiles)])
    marks = np.nan_to_num(np.concatenate([[last, last * 1e-16], *quantiles]))
    logs = np.log(np.clip(marks, 1e-300, max(np.nan_to_num(last), 1e-300)))
    edges = np.union1d(logs, np.arange(logs.min(), logs.max()))
    halves = np.diff(edges)[:, None] / 2
    times = np.exp(edges[:-1, None] + halves * (1 + _NODES))
    return math.exp(edges[0]), times.ravel(), (times * halves * _WEIGHTS).ravel()
