"""Takes several independent runs of the sampler to the posterior, with their likelihoods in shared
batches, and saves them as they go."""

import io
import time
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from hivstoch.engine.seeding import FIT
from hivstoch.ensemble.executors import Pool
from hivstoch.errors import InputError, warn
from hivstoch.inference import smc
from hivstoch.inference.estimators import Estimator, Evaluation, why_zero
from hivstoch.inference.smc import Population
from hivstoch.model.distributions.priors import Prior
from hivstoch.progress import progress
from hivstoch.storage.ownership import CHECKPOINT
from hivstoch.storage.writer import Folder

RUNS = 4
# The first number of a purpose in `Target.random`. Those below RUNS belong to the runs.
_PILOT, OPTIMUM, RESULT = range(RUNS, RUNS + 3)
_MOST_STAGES = 300
_SAVE_SECONDS = 2.0
_PILOT_DRAWS, _FEWEST_PARTICLES, MOST_PARTICLES = 96, 64, 8192
_WANTED_VARIANCE = 1.0  # of a filter's log-likelihood (Doucet et al. 2015, Biometrika 102:295)


@dataclass
class Target:
    """The priors and the likelihood, as a function of normal scores. It counts what it is asked."""

    priors: Mapping[str, Prior]
    model: Estimator
    pool: Pool
    seed: int
    evaluations: int = 0
    invalid: int = 0  # draws at which the model could not be run
    problem: str = ""  # why not, for the first of them

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(FIT, *purpose)))

    def values(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip(self.priors.items(), ndtr(scores).T, strict=True)
        return {key: prior.quantile(shares) for (key, prior), shares in pairs}

    def evaluate(self, scores: np.ndarray, keys: np.ndarray, in_detail: bool = False) -> Evaluation:
        return self.model.evaluate(self.pool, self.values(scores), keys, in_detail)

    def repeated(self, scores: np.ndarray, times: int, *purpose: int) -> np.ndarray:
        """Return several independent estimates of each point's log-likelihood, in a row."""
        keys = smc.random_keys(self.random(*purpose), len(scores) * times)
        return self.evaluate(np.repeat(scores, times, axis=0), keys).log_likelihood.reshape(
            -1, times
        )

    def why_zero(self) -> str:
        middle = np.zeros((1, len(self.priors)))
        found = self.evaluate(middle, np.zeros(1, np.uint64), True)
        return why_zero(self.model.data, found, 0, bool(self.model.particles))


class Sampler:
    """Runs the sampler once for each of `runs`, with `size` draws in each."""

    def __init__(
        self, target: Target, size: int, runs: range, folder: Folder | None = None
    ) -> None:
        self.target, self.size, self._folder = target, size, folder
        self.populations: dict[int, Population | None] = dict.fromkeys(runs)
        # The evaluations and the invalid draws in each run's finished stages
        self._counts = {run: np.zeros(2, np.int64) for run in runs}
        self._problems = dict.fromkeys(runs, "")
        dimensions = len(target.priors)
        self.most_steps = (
            min(6 + 2 * dimensions, 16) if target.model.particles else min(10 + 4 * dimensions, 40)
        )

    def run(self, label: str) -> list[Population]:
        """Return each run's population at the posterior, or as near as it came."""
        stages, requests = dict[int, smc.Stage](), dict[int, smc.Request]()
        pending = {run: counts.copy() for run, counts in self._counts.items()}
        due = time.monotonic() + _SAVE_SECONDS
        try:
            while True:
                for run in self.populations.keys() - stages.keys():
                    if stage := self._stage(run):
                        stages[run], requests[run] = stage, next(stage)
                temperatures = [
                    each.temperature if each else 0 for each in self.populations.values()
                ]
                progress(label, round(100 * np.mean(np.power(temperatures, 0.2))), 100)
                if not stages:
                    break
                for run, reply in self._replies(requests, pending).items():
                    try:
                        requests[run] = stages[run].send(reply)
                    except StopIteration as end:
                        self.populations[run], self._counts[run] = end.value, pending[run].copy()
                        del stages[run], requests[run]
                if time.monotonic() > due:
                    self.save()
                    due = time.monotonic() + _SAVE_SECONDS
        except BaseException:
            with suppress(OSError):
                self.save()
            raise
        self.save()
        target = self.target
        target.evaluations, target.invalid = np.sum(list(self._counts.values()), axis=0).tolist()
        return [population for population in self.populations.values() if population]

    def _stage(self, run: int) -> smc.Stage | None:
        before = self.populations[run]
        random = self.target.random(run, before.stage if before else 0)
        if before is None:
            return smc.from_prior(self.size, len(self.target.priors), random)
        if before.temperature == 1 or before.stage > _MOST_STAGES or not len(before.scores):
            return None
        return smc.next_stage(before, self.size, self.most_steps, random)

    def _replies(
        self, requests: Mapping[int, smc.Request], counts: dict[int, np.ndarray]
    ) -> dict[int, smc.Reply]:
        runs = sorted(requests)
        scores, keys = (np.concatenate([requests[run][k] for run in runs]) for k in (0, 1))
        found = self.target.evaluate(scores, keys)
        cuts = np.cumsum([len(requests[run][1]) for run in runs])[:-1]
        replies = {}
        for run, columns in zip(runs, np.split(np.arange(len(keys)), cuts), strict=True):
            invalid = columns[found.is_invalid[columns]]
            counts[run] += len(columns), len(invalid)
            if len(invalid) and not self._problems[run]:
                self._problems[run] = self.target.evaluate(
                    scores[invalid[:1]], keys[invalid[:1]]
                ).problem
            replies[run] = found.log_likelihood[columns], found.state.T[columns]
        self.target.problem = next(filter(None, self._problems.values()), "")
        return replies

    def save(self) -> None:
        """Write each run's last finished stage. Its next depends on nothing else."""
        if not self._folder:
            return
        arrays = {"particles": np.array(self.target.model.particles)}
        for run, population in self.populations.items():
            own = (
                vars(population) | {"counts": self._counts[run], "problem": self._problems[run]}
                if population
                else {}
            )
            arrays |= {f"{run}.{key}": np.asarray(value) for key, value in own.items()}
        packed = io.BytesIO()
        np.savez(packed, allow_pickle=False, **arrays)
        self._folder.write(CHECKPOINT, packed.getvalue())
        stages = sum(each.stage for each in self.populations.values() if each)
        self._folder.note(progress=f"{stages:,} stages of the sampler are saved")

    def restore(self, saved: Mapping[str, Any]) -> None:
        for run in self.populations:
            own = {k.partition(".")[2]: v for k, v in saved.items() if k.startswith(f"{run}.")}
            if own:
                self._counts[run], self._problems[run] = own.pop("counts"), str(own.pop("problem"))
                self.populations[run] = Population(
                    **{k: v if v.ndim else v.item() for k, v in own.items()}
                )
        self.target.problem = next(filter(None, self._problems.values()), "")


def checkpoint(folder: Folder | None) -> dict[str, np.ndarray]:
    """Return what a folder has saved of its sampler, if anything."""
    if not folder or not (folder.path / CHECKPOINT).exists():
        return {}
    try:
        with np.load(folder.path / CHECKPOINT) as saved:
            return dict(saved)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        warn(f"What {folder.path} had saved is damaged, so the fit starts again.")
        return {}


def enough_particles(target: Target) -> int:
    """Return the number of particles that keeps the filter's noise small within the posterior.

    A small pilot run finds where that is. The variance of a log-likelihood falls as 1/particles.
    """
    particles, population = 2 * _FEWEST_PARTICLES, None
    while population is None or not len(population.scores):
        if particles > MOST_PARTICLES:
            raise no_likelihood(target)
        pilot = replace(target, model=replace(target.model, particles=particles))
        sampler = Sampler(pilot, _PILOT_DRAWS, range(_PILOT, _PILOT + 1))
        sampler.most_steps = 3
        (population,) = sampler.run("choosing the number of particles")
        particles *= 1 if len(population.scores) else 8
    points = population.scores[np.linspace(0, len(population.scores) - 1, 9).astype(int)]
    while True:
        pilot.model = replace(target.model, particles=particles)
        logs = pilot.repeated(points, 12, _PILOT, 0, particles)
        variance = np.median(
            np.maximum(logs, logs.max(axis=1, keepdims=True).clip(-1e6) - 6).var(axis=1, ddof=1)
            + 9 * np.isinf(logs).mean(axis=1)
        )
        wanted = int(
            np.clip(particles * variance / _WANTED_VARIANCE, _FEWEST_PARTICLES, MOST_PARTICLES)
        )
        if variance < 1.5 * _WANTED_VARIANCE or particles == MOST_PARTICLES:
            break
        particles = min(wanted, 4 * particles)
    return -(-wanted // 16) * 16


def no_likelihood(target: Target) -> InputError:
    return InputError(
        "The likelihood is zero at every draw from the priors that was tried, so there is nothing "
        f"to fit. At the middle of the priors: {target.why_zero()}"
    )
