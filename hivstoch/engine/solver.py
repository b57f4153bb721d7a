"""Simulates batches of replicates of a system by one method.

Kernels advance the replicates through time, and return to Python whenever an action is due. It is
applied here, to all the replicates that it concerns at once.
"""

import pickle
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from hivstoch.engine.actions import Triggers, Values, after_moves, move_amounts, new_values, of_some
from hivstoch.engine.batch import Batch, aligned
from hivstoch.engine.codegen import cache
from hivstoch.engine.codegen.layout import Layout, Thresholds
from hivstoch.engine.codegen.scalar_source import Tables
from hivstoch.engine.codegen.simd_source import simd_source
from hivstoch.engine.error_codes import Cancelled, kernel_error
from hivstoch.engine.kernels import tau_selection
from hivstoch.engine.kernels.job import CLOCK, ENDED, RUNNING, STATUS, STOP, TRIGGERED, Job
from hivstoch.engine.kernels.primitives.simd import LANES
from hivstoch.errors import RunError
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import walk
from hivstoch.model.actions import Action
from hivstoch.model.system import System

MOST_LANE_EVENTS = 64  # beyond this, computing every propensity at every step does not pay
_MOST_LANE_NODES = 1000


def fits_lanes(system: System) -> bool:
    """Return whether a system is small enough for the SIMD kernel."""
    nodes = walk(*(event.rate for event in system.events))
    rows = len(system.compartments) + len(system.counters)
    return (
        max(len(system.events), rows) <= MOST_LANE_EVENTS and len(list(nodes)) <= _MOST_LANE_NODES
    )


def _binomial(uniforms: np.ndarray, trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Binomial draws by inversion, so that the arms of a comparison can share `uniforms`."""
    from scipy.stats import binom  # slow to import

    return np.where(chance > 0, binom.ppf(uniforms, trials, chance), 0.0) * (trials > 0)


@lru_cache(maxsize=16)
def _unpickle(pickled: bytes) -> "Solver":
    """Rebuild a solver. Cached, since a cluster worker gets the same one with every chunk."""
    kind, *arguments = pickle.loads(pickled)
    return kind(*arguments)


@dataclass(eq=False, repr=False)
class Solver:
    """A system made ready to simulate by one method; `method_selection.solver_for` builds one.

    It can be pickled, and compiles its kernels where it is first used.
    """

    system: System
    method: str  # its name in `methods.METHODS`
    times: np.ndarray  # of the output rows
    ceiling: float  # a count above this is reported as runaway growth
    stepper: str  # the module in `kernels` that advances one replicate
    uses_lanes: bool  # whether the generated SIMD kernel is used instead

    bytes_per_replicate = 0.0  # while it runs, beyond its column of state and its output rows

    def __post_init__(self) -> None:
        self.layout = Layout(self.system, self.uses_lanes)
        self.rows = self.system.rows(self.times)
        self._start = self.system.whole_initial()
        self._triggers = Triggers(self.layout.system)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps((type(self), *(getattr(self, field.name) for field in fields(self))))

    @cached_property
    def tables(self) -> Tables:
        return Tables(self.layout)

    @cached_property
    def source(self) -> str:
        """The source of the generated module."""
        return simd_source(self.layout) if self.uses_lanes else self.tables.source

    @cached_property
    def _kernels(self) -> tuple[cache.Kernel, dict[str, int]]:
        """The driver kernel, and the addresses of the kernels that it calls."""
        addresses = {"model": cache.kernel(self.source).address}
        if not self.uses_lanes:
            addresses["stepper"] = cache.driver(self.stepper).address
        return cache.driver("simd_driver" if self.uses_lanes else "scalar_driver"), addresses

    def start(self, streams: np.ndarray) -> Batch:
        """Return a batch in the initial state, with one replicate for each stream."""
        layout, column = self.layout, np.zeros(self.layout.fields)
        column[CLOCK] = self.system.start
        column[ENDED : ENDED + len(self.system.monitored)] = np.inf
        for key, row in layout.row.items():
            column[row] = self._start.get(key, layout.system.parameters.get(key, 0.0))
        batch = Batch(layout, column[:, None], streams)
        batch.held[:] = self._triggers.initial(1)
        self._apply_actions(batch, np.arange(batch.count), self.system.start)
        return batch

    def advance(
        self,
        batch: Batch,
        cancel: np.ndarray,
        thresholds: Thresholds | None = None,
        people: int = 0,
    ) -> dict[str, np.ndarray]:
        """Run a batch to the end or to a threshold. Return each variable, time by replicate.

        Unless individuals are followed, the columns of a batch that has stopped can start another.
        If they are, the moves in the first `people` replicates are logged.
        """
        job = self._job(batch, cancel, thresholds or {})
        batch.state[STATUS] = RUNNING
        self._run_batch(job, batch, people)
        return self._recorded(job.rows[:, :, : batch.count])

    def extra_tables(self, batch: Batch, first: int) -> dict[str, pa.Table]:
        """Return what a batch logged besides its counts, by name; replicates start at `first`."""
        return {}

    def _run_batch(self, job: Job, batch: Batch, people: int) -> None:
        self._run_columns(job, batch, 0, batch.count)

    def _run_columns(self, job: Job, batch: Batch, first: int, last: int) -> None:
        """Run the replicates from `first` up to `last`, applying actions as they fall due."""
        state = batch.state[:, first:last]
        began = state[CLOCK].copy()
        for end, stops in self._segments:
            job.update(first_column=first, count=last, stops=len(stops["stop_row"]), **stops)
            state[STOP] = 0
            while self._kernels[0](job):
                self._handle_status(job, batch)
            if end is not None:
                due = (state[STATUS] == RUNNING) & (began < end)
                self._apply_actions(batch, first + np.flatnonzero(due), end)

    def _handle_status(self, job: Job, batch: Batch) -> None:
        """After a kernel returns early, raise its error or apply the triggered actions."""
        status = batch.state[STATUS]
        if job.cancel[0]:
            raise Cancelled("The run was stopped.")
        if np.any(status > TRIGGERED):
            raise kernel_error(batch, int(np.argmax(status > TRIGGERED)))
        columns = np.flatnonzero(status == TRIGGERED)
        truths = self._triggers.test(batch.values(columns), len(columns))
        if not np.all(np.any(truths != batch.held[:, columns], axis=0)):
            raise RunError(
                "A condition is too close to call in floating point. Move its threshold a little."
            )
        self._apply_actions(batch, columns, None)
        status[columns] = RUNNING

    def _apply_actions(self, batch: Batch, columns: np.ndarray, time: float | None) -> None:
        """Apply the actions due at `time`, and any that are triggered, in some replicates."""
        paired: dict[str, np.ndarray] = {}

        def uniforms(pairing: str, some: np.ndarray) -> np.ndarray:
            if not pairing:
                return batch.uniforms(some)
            if pairing not in paired:
                paired[pairing] = batch.uniforms(some)
            return paired[pairing]

        def apply(action: Action, chosen: np.ndarray, values: Values) -> None:
            some, values = columns[chosen], of_some(values, chosen)
            moved = move_amounts(action, values, len(some), whole=True)
            for k, move in enumerate(action.moves):
                if move.is_share:
                    pairing = move.pairing if action.times else ""
                    moved[k] = _binomial(uniforms(pairing, some), values[move.source], moved[k])
            changes = new_values(self.system, action, values, len(some), whole=True)
            self._store_changes(batch, some, action, values, changes, moved)

        if self.layout.system.actions and len(columns):
            held = batch.held[:, columns] != 0
            self._triggers.run(lambda: batch.values(columns), apply, held, time)
            batch.held[:, columns] = held

    def _store_changes(
        self,
        batch: Batch,
        columns: np.ndarray,
        action: Action,
        values: Values,
        changes: dict[str, np.ndarray],
        moved: list[np.ndarray],
    ) -> None:
        """Store what an action sets, and the outcome of its moves."""
        for key, value in (changes | after_moves(action, values, moved)).items():
            batch.state[self.layout.row[key], columns] = value

    @cached_property
    def _segments(self) -> list[tuple[float | None, dict[str, np.ndarray]]]:
        """The run, split at timed actions: each part's end (None for the last) and its stops."""
        edges, times = self.layout.windows.edges, self.rows.times
        rows = times if len(times) else edges[-1:]
        stops = {
            "stop_restart": np.append(edges[1:], rows),
            "stop_limit": np.append(np.nextafter(edges[1:], -np.inf), rows),
            "stop_row": np.append(np.full(len(edges) - 1, -1), np.arange(len(rows))),
            "stop_window": np.append(
                np.arange(len(edges) - 1), np.searchsorted(edges, rows, "right") - 1
            ),
        }
        order = np.argsort(stops["stop_restart"], kind="stable")
        stops = {key: values[order] for key, values in stops.items()}
        due = [time for time in self.layout.system.breaks if edges[0] < time <= edges[-1]]
        cuts = np.searchsorted(stops["stop_restart"], due) + 1
        parts = {key: np.split(values, cuts) for key, values in stops.items()}
        return [(end, {key: parts[key][k] for key in parts}) for k, end in enumerate([*due, None])]

    def _job(self, batch: Batch, cancel: np.ndarray, thresholds: Thresholds) -> Job:
        """Return the struct that the driver kernel takes, with its work arrays allocated."""
        layout, stride = self.layout, batch.padded.shape[1]
        addresses = self._kernels[1]  # first, since making the tables can add constants
        constants = layout.constants(thresholds)
        job = Job(
            **addresses,
            cancel=cancel,
            ceiling=self.ceiling,
            count=batch.count,
            stride=stride,
            fields=layout.fields,
            first_count=layout.first_count,
            compartments=len(self.system.compartments),
            monitored=len(self.system.monitored),
            triggers=len(layout.conditions),
            state=batch.padded,
            rows=aligned(max(len(self.rows.times), 1), len(layout.names), stride),
            constant_count=constants.shape[1],
            constants=constants,
        )
        if self.uses_lanes:
            job.update(group=aligned(layout.fields, LANES), queue=np.empty(stride + 1, np.int64))
            return job
        job.update(**self.tables.fields, **self.tables.workspace())
        job.update(
            tree=aligned(job.level_from[-1]),
            work=np.zeros(tau_selection.ROWS * (job.events + job.distances + job.first_constant)),
        )
        return job

    def _recorded(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable from the recorded rows, evaluating the outputs."""
        if not len(self.times):
            return {}
        counts = self.rows.at_shown({key: rows[:, k] for k, key in enumerate(self.layout.names)})
        outputs = self.system.outputs
        values = self.system.parameters_at(self.times[:, None]) | counts if outputs else counts
        return {
            key: np.broadcast_to(evaluate(outputs[key], values), (len(self.times), rows.shape[2]))
            if key in outputs
            else counts[key]
            for key in self.system.variables
        }
