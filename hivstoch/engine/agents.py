"""The solver that follows individuals."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import psutil
import pyarrow as pa

from hivstoch.engine.actions import Values
from hivstoch.engine.agent_transfers import PeopleTransfers
from hivstoch.engine.batch import Batch
from hivstoch.engine.codegen.scalar_source import Tables, lists
from hivstoch.engine.kernels import population as codes
from hivstoch.engine.kernels.job import CROWDED, STATUS, Job
from hivstoch.engine.kernels.population import NOWHERE, Population
from hivstoch.engine.kernels.primitives import samplers
from hivstoch.engine.solver import Solver
from hivstoch.errors import InputError
from hivstoch.expressions.tree import Expr
from hivstoch.model.actions import Action
from hivstoch.model.elements import Event, Wait
from hivstoch.model.infection import forces
from hivstoch.model.system import System

_SEAT_ARRAYS = ("place", "number", "fate", "rank", "queue", "picked")


class _Crowded(Exception):
    def __init__(self, column: int) -> None:
        self.column = column


class AgentSolver(Solver):
    """People take room, so a replicate that outgrows its arrays is run again in larger ones."""

    def __init__(self, system: System, method: str, times: np.ndarray, ceiling: float) -> None:
        self._moves = [_move(event) for event in system.events]
        super().__init__(system, method, times, ceiling)
        self._transfers = PeopleTransfers(system)
        self._forces = forces(system.events, system.infected, system.parameters, system.varying)
        self._extra: list[Expr] = [
            self.layout.prepared(t) for some in self._forces for t in some.values()
        ]
        self.bytes_per_replicate = (48 if system.has_waits else 24) * sum(self._start.values())
        _check_memory(self.bytes_per_replicate, f"{sum(self._start.values()):,.0f} people")

    @cached_property
    def tables(self) -> Tables:
        return Tables(self.layout, self._extra)

    @cached_property
    def _model(self) -> dict[str, Any]:
        system = self.system
        number = {key: k for k, key in enumerate(system.compartments)} | {"": NOWHERE}
        waits: list[list[int]] = [[] for _ in system.compartments]
        for position, event in enumerate(system.events):
            if event.wait:
                waits[number[event.reactants[0][0]]].append(position)
        laws = np.array([_law(event.wait) for event in system.events]).reshape(-1, 3)
        return {
            "origin": np.array([number[origin] for origin, _ in self._moves], np.int64),
            "target": np.array([number[target] for _, target in self._moves], np.int64),
            "family": laws[:, 0].astype(np.int64),
            "shape": laws[:, 1].copy(),
            "scale": laws[:, 2].copy(),
            "first_force": self.tables.first_extra,
            **lists("wait", waits),
            **lists("source", [[number[key] for key in some] for some in self._forces]),
        }

    def _follow_all(self, job: Job, batch: Batch, people: int) -> None:
        if people:
            self._transfers.check_histories()
        start = np.array(list(self._start.values()))
        room = (
            np.minimum(2 * start.sum(), np.maximum(2 * start, 2e7 / len(start))).astype(np.int64)
            + 1024
        )
        population = Population(**self._model, logged_columns=people, stream=np.zeros(4))
        population.update(
            tally=np.zeros(codes.TALLIES, np.int64), size=np.zeros(len(start), np.int64)
        )
        population.update(log=np.empty((1 << 16, codes.LOG_WIDTH)), log_room=1 << 16)
        population.update(unpicked=np.zeros(len(start), np.int64))
        grid = self.system.grid
        population.update(time_rounding=grid.tolerance(grid.until))
        _furnish(population, room, int(2 * start.sum()) + 1024)
        job.update(agents=population.address)
        batch.population = population
        began, first = batch.state.copy(), 0
        while first < batch.count:
            # Actions hand back to Python, and only one replicate's people are held at a time.
            last = first + 1 if self.layout.system.actions else batch.count
            try:
                self._follow(job, batch, first, last)
                first = last
            except _Crowded as crowded:
                first = crowded.column
                batch.state[:, first] = began[:, first]
                self._enlarge(population, first)
        batch.log = population.log[: population.tally[codes.LOGGED]]

    def _change(
        self,
        batch: Batch,
        columns: np.ndarray,
        action: Action,
        values: Values,
        changes: dict[str, np.ndarray],
        moved: list[np.ndarray],
    ) -> None:
        """Also tell the kernel who goes where. At the start there are no people yet to move."""
        population = batch.population
        if population is not None:
            is_logged = columns[0] < population.logged_columns
            before = batch.values(columns)
            rows = self._transfers.rows(action, values, before, changes, moved, is_logged)
            waiting = population.tally[codes.TRANSFERS]
            rows = np.concatenate([population.transfers[:waiting], rows]) if waiting else rows
            population.update(transfers=rows)
            population.tally[codes.TRANSFERS] = len(rows)
        super()._change(batch, columns, action, values, changes, moved)

    def _serve(self, job: Job, batch: Batch) -> None:
        if batch.state[STATUS, job.column[0]] == CROWDED:
            raise _Crowded(int(job.column[0]))
        super()._serve(job, batch)

    def _enlarge(self, population: Population, column: int) -> None:
        tally, room, seats = population.tally, np.diff(population.member_from), population.seats
        short = tally[codes.SHORT_OF]
        tally[codes.LOGGED] = np.searchsorted(population.log[: tally[codes.LOGGED], 0], column)
        if short == -2:
            _check_memory(4 * population.log.nbytes, "the moves of so many people")
            log = np.empty((4 * population.log_room, codes.LOG_WIDTH))
            log[: tally[codes.LOGGED]] = population.log[: tally[codes.LOGGED]]
            population.update(log=log, log_room=len(log))
        else:
            largest = self.system.compartments[int(np.argmax(population.size))]
            _check_memory(48 * 4 * population.size.sum(), f"the growth of {largest}")
            room[short] *= 4 if short >= 0 else 1
            seats = max(seats, int(4 * population.size.sum()))
        _furnish(population, room, seats)

    def people_table(self, batch: Batch, first: int) -> pa.Table:
        column, person, time, event, origin, target, infector, stage = batch.log.T

        def named(numbers: np.ndarray, names: list[str]) -> pa.Array:
            return pa.array(names, pa.string()).take(
                pa.array(numbers.astype(np.int64), mask=numbers < 0)
            )

        places = list(self.system.compartments)
        causes = ["action", "start", *(e.name for e in self.system.events)]
        return pa.table(
            {
                "replicate": column.astype(np.int64) + first,
                "person": person.astype(np.int64),
                "time": time.copy(),
                "event": named(event + 1 + codes.ACTION, causes),
                "from": named(origin, places),
                "to": named(target, places),
                "infector": pa.array(infector.astype(np.int64), mask=infector < 0),
                "infector_stage": named(stage, places),
            }
        )


def _furnish(population: Population, room: np.ndarray, seats: int) -> None:
    """Memory that is never touched is never really taken, so the room can be generous."""
    population.update(
        member_from=np.cumsum([0, *room], dtype=np.int64), member=np.empty(room.sum(), np.int64)
    )
    population.update(seats=seats, due=np.empty(seats + 2))
    population.update(**{key: np.empty(seats + 2, np.int64) for key in _SEAT_ARRAYS})
    population.tally[codes.START] = -1


def _check_memory(size: float, cause: str) -> None:
    if size > psutil.virtual_memory().available:
        raise InputError(
            f"Following {cause} one by one needs about {size / 1e9:,.0f} GB, more than is free. "
            "Use a smaller --scale, --until or --keep."
        )


def _move(event: Event) -> tuple[str, str]:
    """Where one person leaves and where they arrive; '' is outside the model."""
    sides = [[key for key, step in event.change.items() if step * sign > 0] for sign in (-1, 1)]
    if max(map(len, sides)) > 1 or any(abs(step) != 1 for step in event.change.values()):
        raise InputError(
            f"The method 'agents' follows people, but the event '{event.name}' ({event.move}) is "
            "not one person arriving, moving or leaving. Use --method exact or tau; or if it only "
            "adds to a running total, make that an output with `count`."
        )
    if event.wait and not sides[0]:
        raise InputError(
            f"The wait of '{event.name}' ({event.move}) must end in leaving the compartment."
        )
    return "".join(sides[0]), "".join(sides[1])


def _law(wait: Wait | None) -> tuple[int, float, float]:
    """The family, shape and scale that `waiting_time` takes."""
    if wait is None or wait.distribution == "fixed":
        return samplers.FIXED, 0.0, wait.mean.value if wait else 0.0
    mean, spread = wait.mean.value, wait.sd.value / wait.mean.value if wait.sd else 0.0
    if wait.distribution == "lognormal":
        variance = math.log1p(spread * spread)
        return samplers.LOGNORMAL, math.sqrt(variance), mean * math.exp(-variance / 2)
    shape = wait.shape.value if wait.shape else max(spread, 1e-8) ** -2
    if wait.distribution == "gamma":
        return samplers.GAMMA, shape, mean / shape
    return samplers.WEIBULL, shape, mean * math.exp(-math.lgamma(1 + 1 / shape))
