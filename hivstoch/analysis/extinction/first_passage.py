"""Runs replicates until an extinction question is decided for each, storing no trajectories."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hivstoch.analysis.extinction.problem import ExtinctionProblem
from hivstoch.engine.batch import Batch
from hivstoch.engine.kernels.job import CLOCK, EVENTS, RUNNING, STATUS
from hivstoch.engine.method_selection import Plan, check_exact_work, plan, solver_for
from hivstoch.engine.solver import Solver
from hivstoch.errors import InputError

_NO_ROWS = np.empty(0)
_PATIENCE = 2e5  # events, after which a replicate is given no longer horizon
_VAST = 1e12  # infected at once; an epidemic that grows this far is taken not to end


@dataclass(frozen=True)
class FirstPassageSampler:
    """A `before` question has no time limit, so it has solvers for ever longer horizons."""

    solvers: tuple[Solver, ...]
    of: str
    high: float  # a replicate has failed once this many are infected

    def __call__(
        self,
        columns: np.ndarray | None,
        streams: Callable[[int], np.ndarray],
        level: float,
        cancel: np.ndarray,
    ) -> tuple[Batch, np.ndarray]:
        """Run from the start, or on from `columns`, until `of` is down to `level` or cannot be.

        `streams` gives the batch's streams for each horizon. Also gives who is still undecided.
        """
        thresholds = {"infection": (-np.inf, self.high)}
        thresholds[self.of] = (level, self.high if self.of == "infection" else np.inf)
        first = self.solvers[0]
        batch = (
            first.start(streams(0)) if columns is None else Batch(first.layout, columns, streams(0))
        )
        first.advance(batch, cancel, thresholds)
        moving = np.ones(batch.count, dtype=bool)
        for stage, (shorter, longer) in enumerate(
            zip(self.solvers, self.solvers[1:], strict=False), 1
        ):
            is_cheap = stage == 1 or (stage == 2 and longer.method == "tau")
            going = np.flatnonzero(
                (batch.state[STATUS] == RUNNING) & (is_cheap | (batch.events < _PATIENCE))
            )
            if not len(going):
                break
            rest = Batch(longer.layout, batch.state[:, going], streams(stage)[:, going])
            rest.state[CLOCK] = np.maximum(rest.clock, shorter.system.until)
            longer.advance(rest, cancel, thresholds)
            moving[going] = rest.events > batch.state[EVENTS, going]
            batch.state[:, going] = rest.state
        return batch, (batch.state[STATUS] == RUNNING) & moving


def first_passage_sampler(
    question: ExtinctionProblem, method: str
) -> tuple[FirstPassageSampler, Plan]:
    system = question.system
    chosen = plan(system, method, _NO_ROWS, stops_early=True)
    method, span = chosen.solver.method, system.until - system.start
    if question.before is None:
        check_exact_work(method, chosen.events, "--before")
        vast = max(_VAST, 1e3 * sum(system.initial.values()))
        return FirstPassageSampler((chosen.solver,), question.of, vast), chosen
    solvers = [] if method == "agents" else [chosen.solver]
    for times in (100,) if method == "agents" else (10, 100, 1000):  # people cannot be handed on
        try:
            solvers.append(
                solver_for(system.lasting(system.start + times * span), method, _NO_ROWS)
            )
        except InputError:  # more time windows than can be held
            break
    return FirstPassageSampler(
        tuple(solvers or [chosen.solver]), question.of, question.before
    ), chosen
