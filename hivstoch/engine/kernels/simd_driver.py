"""Runs a whole batch from stop to stop with the generated SIMD kernel, LANES replicates at a time.

A group whose lanes have idled too long is interrupted, and its unfinished replicates are packed
into new groups. This keeps the lanes busy when replicates differ in their number of events.
"""

from numba import types

from hivstoch.engine.kernels.job import (
    ABOVE_CEILING,
    CLOCK,
    EXP_DRAW,
    RUNNING,
    STATUS,
    STOP,
    STOPPED,
    TRIGGERED,
    Job,
)
from hivstoch.engine.kernels.primitives.simd import LANES, bitmap, load, popcount, store, where
from hivstoch.engine.kernels.primitives.structs import (
    Floats,
    atomic_load,
    call_address,
    inlined,
    offset_by,
)

IDLE_BUDGET = 40 * LANES  # idle lane-steps that cost about as much as regrouping does
SIGNATURE = types.float64(Job.numba_type)


def entry(job: Job) -> float:
    """Resume from the first replicate's STOP. Return 1 if Python is needed, else 0."""
    for stop in range(int(job.state[STOP * job.stride]), job.stops):
        job.state[STOP * job.stride] = stop
        if not _advance_to_stop(job, stop):
            return 1.0
        _finish_stop(job, stop)
    return 0.0


@inlined
def _advance_to_stop(job: Job, stop: int) -> bool:
    """Bring every replicate to the stop. Return False if one needs Python first, or on a cancel."""
    size, in_place = job.count, True
    while size:
        waiting = 0
        idle_budget = IDLE_BUDGET if size > LANES else 1 << 62
        for first in range(0, size, LANES):
            width = min(LANES, size - first)
            group, stride = offset_by(job.state, first), job.stride
            if not in_place:
                group, stride = job.group, LANES
                _gather(job, first, width)
            live = _run_group(job, stop, group, stride, idle_budget)
            if not in_place:
                _scatter(job, first, width)
            if live < 0:
                return False
            for lane in range(width if live else 0):
                job.queue[waiting] = first + lane if in_place else job.queue[first + lane]
                waiting += (live >> lane) & 1
        size, in_place = waiting, False
    halted = 0
    for first in range(0, job.count, LANES):
        halted |= bitmap(load(job.state, STATUS * job.stride + first) >= TRIGGERED)
    return halted == 0


@inlined
def _run_group(job: Job, stop: int, group: Floats, stride: int, idle_budget: int) -> int:
    """Run a group until it is done or too idle. Return a bitmap of unfinished lanes; -1 aborts."""
    constants = offset_by(job.constants, job.stop_window[stop] * job.constant_count)
    while not atomic_load(job.cancel):
        live = int(
            call_address(job.model, (group, stride, constants, job.stop_limit[stop], idle_budget))
        )
        if live == 0:
            return 0
        for row in range(job.first_count, job.first_count + job.compartments):
            too_many = load(group, row * stride) > job.ceiling
            if bitmap(too_many) & live:
                store(group, STATUS * stride, where(too_many, ABOVE_CEILING, STOPPED))
                return -1
        if popcount(live) < LANES and idle_budget == IDLE_BUDGET:
            return live
    return -1


@inlined
def _gather(job: Job, first: int, width: int) -> None:
    """Copy queued replicates into `job.group`, and mark any spare lanes as stopped."""
    for lane in range(LANES):
        column = job.queue[first + min(lane, width - 1)]
        for row in range(job.fields):
            job.group[row * LANES + lane] = job.state[row * job.stride + column]
        if lane >= width:
            job.group[STATUS * LANES + lane] = STOPPED


@inlined
def _scatter(job: Job, first: int, width: int) -> None:
    """Copy `job.group` back to the columns that it was gathered from."""
    for lane in range(width):
        column = job.queue[first + lane]
        for row in range(job.fields):
            job.state[row * job.stride + column] = job.group[row * LANES + lane]


@inlined
def _finish_stop(job: Job, stop: int) -> None:
    """Record an output row, or move the clocks on to the next time window."""
    state, stride, kept = job.state, job.stride, job.fields - job.first_count
    if job.stop_row[stop] >= 0:
        rows = offset_by(job.rows, job.stop_row[stop] * kept * stride)
        for at in range(0, kept * stride, LANES):
            store(rows, at, load(state, job.first_count * stride + at))
        return
    for first in range(0, job.count, LANES):
        clock = load(state, CLOCK * stride + first)
        running = (load(state, STATUS * stride + first) == RUNNING) & (
            clock < job.stop_restart[stop]
        )
        store(state, CLOCK * stride + first, where(running, job.stop_restart[stop], clock))
        # The exponential draw overshot the old window, so reusing it would bias the next event.
        wait = load(state, EXP_DRAW * stride + first)
        store(state, EXP_DRAW * stride + first, where(running, 0.0, wait))
