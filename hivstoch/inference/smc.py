"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006, J. R. Stat. Soc. B 68:411).

A population of draws goes from the prior to the posterior through prior × likelihood^temperature.
At each stage it is reweighted, resampled and moved by Metropolis-Hastings steps. With a particle
filter, each draw keeps its estimate of the likelihood until it moves, so that the last stage has
the exact posterior however few the particles (Duan and Fulop 2015, J. Bus. Econ. Stat. 33:192).

Draws are held as normal scores, in which every prior is a standard normal and has no bounds. A
stage is a generator: it yields the points that it needs evaluated, so that several runs can share a
batch.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from hivstoch.inference.proposals import fitted_mixture

MOST_SCORE = 8.0  # beyond this, a prior's tail cannot be told from its end
_KEPT = 0.5  # the effective share of the draws after reweighting
_MOST_TRIES = 60  # batches from the prior, in search of draws whose likelihood is not zero
_REFIT_EVERY = 6  # steps

Request = tuple[np.ndarray, np.ndarray]  # points, and a key for the random numbers of each
Reply = tuple[np.ndarray, np.ndarray]  # their log-likelihoods, and a row of state for each


@dataclass(frozen=True)
class Population:
    """The draws of one run after some stages. Each array has a row for each draw."""

    scores: np.ndarray
    log_likelihood: np.ndarray
    state: np.ndarray
    temperature: float = 0.0
    log_evidence: float = 0.0
    stage: int = 1


Stage = Generator[Request, Reply, Population]


def random_keys(random: np.random.Generator, count: int) -> np.ndarray:
    """Return a seed for each of `count` estimates of the likelihood."""
    return random.integers(2**63, size=count, dtype=np.uint64)


def from_prior(size: int, dimensions: int, random: np.random.Generator) -> Stage:
    """Draw from the prior until enough have a likelihood above zero, and keep those."""
    found: list[tuple[np.ndarray, ...]] = []
    while len(found) < _MOST_TRIES and sum(len(part[0]) for part in found) < size / 2:
        scores = random.standard_normal((size, dimensions))
        logs, state = yield scores, random_keys(random, size)
        found.append(tuple(part[logs > -np.inf] for part in (scores, logs, state)))
    scores, logs, state = map(np.concatenate, zip(*found, strict=True))
    share = len(logs) / (size * len(found))
    return Population(scores, logs, state, log_evidence=float(np.log(share)) if share else -np.inf)


def next_stage(
    before: Population, size: int, most_steps: int, random: np.random.Generator
) -> Stage:
    """Raise the temperature as far as the draws can bear, then resample them and move them."""
    logs = before.log_likelihood - before.log_likelihood.max()
    rise = _rise(logs, 1 - before.temperature)
    weights = np.exp(rise * logs)
    sums = np.cumsum(weights)
    chosen = np.searchsorted(sums / sums[-1], (np.arange(size) + random.random()) / size)
    is_last = rise == 1 - before.temperature
    gain = logsumexp(rise * before.log_likelihood) - np.log(len(logs))
    population = Population(
        before.scores[chosen],
        before.log_likelihood[chosen],
        before.state[chosen],
        temperature=1.0 if is_last else before.temperature + rise,
        log_evidence=before.log_evidence + float(gain),
        stage=before.stage + 1,
    )
    memory = (0.08 if is_last else 0.25) + 2 / np.sqrt(size)
    return (yield from _moved(population, memory, most_steps * (1 + is_last), random))


def _rise(logs: np.ndarray, most: float) -> float:
    """Return the rise in temperature that leaves an effective sample of the usual share."""

    def excess(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * logs)
        return weights.sum() ** 2 / (weights @ weights) / len(logs) - _KEPT

    if excess(np.log(most)) >= 0:
        return most
    return float(np.exp(brentq(excess, -740, np.log(most), xtol=1e-3)))


def _moved(start: Population, memory: float, most_steps: int, random: np.random.Generator) -> Stage:
    """Take steps until no score is correlated by more than `memory` with its value at the start.

    There are two kinds of proposal, each used in proportion to how far it has been moving draws: a
    fresh draw from a mixture, and a step along the difference of two other draws (ter Braak 2006,
    Stat. Comput. 16:239). Each half of the population takes both from the other half, which holds
    few of its own relatives.
    """
    scores, logs, state = start.scores.copy(), start.log_likelihood.copy(), start.state.copy()
    size, dimensions = scores.shape
    halves, spread = (slice(size // 2), slice(size // 2, None)), scores.std(axis=0) + 1e-300
    fresh_share: Any
    fresh_share, reach = 0.7, 2.38 / np.sqrt(2 * dimensions)
    for step in range(most_steps):
        if step % _REFIT_EVERY == 0:
            sources = [scores[half].copy() for half in halves[::-1]]
            mixtures = [fitted_mixture(points, random) for points in sources]
        is_fresh: np.ndarray = random.random(size) < fresh_share
        proposed, correction = np.empty_like(scores), np.empty(size)
        for half, points, mixture in zip(halves, sources, mixtures, strict=True):
            own, count = scores[half], len(scores[half])
            one, other = points[random.integers(len(points), size=(2, count))]
            length = np.where(
                random.random(count) < 0.05, 1, reach * random.lognormal(0, 0.5, count)
            )
            near = (
                own
                + length[:, None] * (one - other)
                + 1e-3 * spread * random.standard_normal(own.shape)
            )
            proposed[half] = np.where(is_fresh[half, None], mixture.sample(count, random), near)
            correction[half] = mixture.log_density(own) - mixture.log_density(proposed[half])
        inside = np.flatnonzero(np.abs(proposed).max(axis=1) < MOST_SCORE)
        new_logs, new_state = np.full(size, -np.inf), state.copy()
        new_logs[inside], new_state[inside] = yield (
            proposed[inside],
            random_keys(random, size)[inside],
        )
        prior = (scores**2 - proposed**2).sum(axis=1) / 2
        ratio = start.temperature * (new_logs - logs) + prior + correction * is_fresh
        is_accepted = np.log(random.random(size)) < ratio
        jumps = is_accepted * (((proposed - scores) / spread) ** 2).sum(axis=1)
        by_fresh, by_steps = (
            jumps[kind].sum() / max(kind.sum(), 1) for kind in (is_fresh, ~is_fresh)
        )
        fresh_share = np.clip((by_fresh + 1e-9) / (by_fresh + by_steps + 2e-9), 0.15, 0.9)
        reach *= np.exp(
            np.clip(is_accepted[~is_fresh].sum() / max((~is_fresh).sum(), 1) - 0.2, -0.2, 0.2) * 2
        )
        for now, new in ((scores, proposed), (logs, new_logs), (state, new_state)):
            now[is_accepted] = new[is_accepted]
        if _memory(start, scores, logs) < memory:
            break
    return replace(start, scores=scores, log_likelihood=logs, state=state)


def _memory(start: Population, scores: np.ndarray, logs: np.ndarray) -> float:
    """Return the largest correlation of a score, or of the likelihood, with its earlier value."""
    then, now = (
        np.column_stack(pair) for pair in ((start.scores, start.log_likelihood), (scores, logs))
    )
    then, now = then - then.mean(axis=0), now - now.mean(axis=0)
    sizes = np.sqrt((then**2).sum(axis=0) * (now**2).sum(axis=0))
    unmoved = np.all(start.scores == scores, axis=1).mean()
    return max(unmoved, np.max((then * now).sum(axis=0) / np.maximum(sizes, 1e-300)))
