"""The chance of extinction by plain simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hivstoch.analysis.extinction.first_passage import FirstPassageSampler, first_passage_sampler
from hivstoch.analysis.extinction.problem import Estimate, ExtinctionProblem
from hivstoch.engine.seeding import streams
from hivstoch.ensemble import binomial, resources
from hivstoch.ensemble.chunks import Chunking
from hivstoch.ensemble.executors import Pool
from hivstoch.ensemble.summary import QUANTILES
from hivstoch.progress import progress

_MOST_TIMES = 1_000_000  # the replicates whose times give the quantiles


@dataclass(frozen=True)
class _Task:
    decide: FirstPassageSampler
    seed: int
    first: int
    count: int


@dataclass
class _Tally:
    trials: int = 0
    ended: int = 0
    undecided: int = 0
    vast: int = 0
    events: float = 0.0

    def interval(self) -> tuple[float, float]:
        """The undecided may go either way, so they count against each end in turn."""
        low = binomial.interval(self.ended, self.trials)[0]
        return float(low), float(binomial.interval(self.ended + self.undecided, self.trials)[1])


def _decide(task: _Task, cancel: np.ndarray) -> tuple[np.ndarray, int, int, float]:
    def draws(stage: int) -> np.ndarray:
        return streams(task.seed, (stage,) if stage else (), task.first, task.count)

    batch, undecided = task.decide(None, draws, 0.0, cancel)
    failed = batch.total("infection") >= task.decide.high
    return (
        batch.ended(task.decide.of).copy(),
        int(undecided.sum()),
        int(failed.sum()),
        batch.events.sum(),
    )


def simulate(
    question: ExtinctionProblem,
    method: str,
    seed: int,
    replicates: int,
    precision: float | None,
    pool: Pool,
) -> tuple[Estimate, dict[str, Any]]:
    """With `precision`, it stops as soon as the interval is that narrow, or at `replicates`."""
    decide, chosen = first_passage_sampler(question, method)
    tally, by_time, times = _Tally(), np.zeros(len(question.times)), []
    if precision is None and question.by is not None:
        resources.announce(replicates * chosen.seconds / pool.size)
    tasks = (
        _Task(decide, seed, first, count)
        for first, count, _ in Chunking.of(chosen).bounds(replicates)
    )
    progress("replicates", 0, replicates)
    for ended, undecided, failed, events in pool.map(_decide, tasks):
        times += [ended] if tally.trials < _MOST_TIMES else []
        by_time += np.searchsorted(np.sort(ended), question.times, side="right")
        tally.trials, tally.ended = (
            tally.trials + len(ended),
            tally.ended + int(np.isfinite(ended).sum()),
        )
        tally.events += events
        tally.undecided += undecided if question.by is None else 0
        tally.vast += failed if question.before is None else 0
        needed: float = replicates
        if precision is not None:
            width = np.ptp(binomial.interval(tally.ended, tally.trials))
            if width <= precision:
                break
            needed = min(replicates, tally.trials * (width / precision) ** 2)
        progress("replicates", tally.trials, needed)
    details: dict[str, Any] = {
        "replicates": tally.trials,
        "method": chosen.solver.method,
        "events": tally.events,
    }
    if question.by is not None:
        details["time_quantiles"] = _quantiles(np.concatenate(times))
    curve = by_time / tally.trials if question.by is not None else None
    notes = _notes(tally, decide, precision)
    return Estimate(tally.ended / tally.trials, *tally.interval(), curve, notes), details


def _quantiles(times: np.ndarray) -> dict[str, float]:
    """Replicates that had not ended sort last, so a quantile among them is infinite: not known."""
    values = np.quantile(times, list(QUANTILES.values()), method="inverted_cdf")
    return dict(zip(QUANTILES, values.tolist(), strict=True))


def _notes(tally: _Tally, decide: FirstPassageSampler, precision: float | None) -> tuple[str, ...]:
    notes = []
    if tally.undecided:
        notes.append(
            f"{tally.undecided:,} of {tally.trials:,} replicates had neither died out nor reached "
            f"{decide.high:,.0f} infected when they were given up. The interval allows for both."
        )
    if tally.vast:
        notes.append(
            f"{tally.vast:,} replicates passed {decide.high:.0g} infected, and were taken not to "
            "end."
        )
    if precision is not None and np.ptp(tally.interval()) > precision:
        notes.append(
            f"After {tally.trials:,} replicates the interval is still wider than {precision:g}."
        )
    if not tally.ended:
        notes.append(
            "No replicate died out. To see how small the chance is, try --estimator splitting."
        )
    return tuple(notes)
