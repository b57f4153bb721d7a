"""The values of greatest likelihood, within the support of the priors."""

from typing import Any

import numpy as np
from scipy.optimize import differential_evolution, minimize
from scipy.special import ndtr, ndtri

from hivstoch.inference.likelihood import FILTERS, log_mean
from hivstoch.inference.sampling import OPTIMUM, Target
from hivstoch.inference.smc import MOST_SCORE

_WORST = 1e100  # stands for a likelihood of zero, since scipy needs finite values
_STEP = 1e-3  # of a finite difference, in posterior sds
_CANDIDATES = 24


def best(target: Target, scores: np.ndarray, logs: np.ndarray) -> dict[str, Any]:
    """Return the `values` and their `log_likelihood`, searching from the posterior's draws."""
    search = _among_draws if target.model.particles else _by_evolution
    point, log_likelihood = search(target, scores, logs)
    values = {key: float(column[0]) for key, column in target.values(point[None]).items()}
    return {"values": values, "log_likelihood": log_likelihood}


def _among_draws(target: Target, scores: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """A filter is too noisy to climb. So the likeliest draws are estimated again, in rounds with
    fewer of them and more filters, and the winner afresh, since it won partly by luck."""
    _, distinct = np.unique(scores, axis=0, return_index=True)
    points = scores[distinct[np.argsort(-logs[distinct])[:_CANDIDATES]]]
    for turn, (filters, kept) in enumerate(((FILTERS, 6), (4 * FILTERS, 1), (4 * FILTERS, 1))):
        estimates = log_mean(target.repeated(points, filters, OPTIMUM, turn))[0]
        points = points[np.argsort(-estimates)[:kept]]
    return points[0], float(estimates[0])


def _by_evolution(target: Target, scores: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """Search by differential evolution, then climb from its best by L-BFGS-B.

    A prior with two bounds is searched by its quantiles, in which the bounds can be reached.
    """
    is_bounded = np.array([np.isfinite(each.support).all() for each in target.priors.values()])
    ends = np.where(is_bounded, ndtr([[-MOST_SCORE], [MOST_SCORE]]), [[-MOST_SCORE], [MOST_SCORE]])
    places = np.where(is_bounded, ndtr(scores), scores)
    unit = places.std(axis=0) + 1e-12

    def as_scores(points: np.ndarray) -> np.ndarray:
        points = np.clip(points * unit, *ends)
        return np.where(is_bounded, ndtri(np.clip(points, 0, 1)), points)

    def costs(points: np.ndarray) -> np.ndarray:
        found = target.evaluate(as_scores(points), np.zeros(len(points), np.uint64))
        return np.minimum(-found.log_likelihood, _WORST)

    def cost_and_slopes(point: np.ndarray) -> tuple[float, np.ndarray]:
        steps = _STEP * np.eye(len(point))
        above, below = (
            np.minimum(point + steps, bounds[:, 1]),
            np.maximum(point - steps, bounds[:, 0]),
        )
        here, *around = np.split(costs(np.vstack([point, above, below])), [1, 1 + len(point)])
        return float(here[0]), (around[0] - around[1]) / np.diagonal(above - below)

    bounds, size = (ends / unit).T, min(len(scores), max(32, 12 * len(unit)) // 16 * 16)
    # Half are the likeliest draws, and half are spread over the posterior.
    order = np.argsort(-logs)
    start = np.append(
        order[: size // 2], order[size // 2 :][:: len(scores) // size][: size - size // 2]
    )
    found = differential_evolution(
        lambda points: costs(points.T),
        bounds,
        init=places[start] / unit,
        recombination=0.9,
        maxiter=int(np.clip(target.evaluations / 4 / size, 100, 2000)),
        tol=0,
        atol=1e-4,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=target.random(OPTIMUM),
    )
    climbed = minimize(
        cost_and_slopes,
        found.x,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxfun": 300},
    )
    winner = min(found, climbed, key=lambda each: each.fun)
    return as_scores(winner.x), -float(winner.fun)
