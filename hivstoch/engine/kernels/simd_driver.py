"""The driver of the lane kernel: takes a whole batch from stop to stop, LANES replicates at a time.

A group that is left with idle lanes gives up, and its stragglers are packed into new groups. So
lanes stay busy however unequal the replicates, while rows are written a whole batch at a time.
"""

from numba import types

from hivstoch.engine.kernels.job import (
    CLOCK,
    RUNNING,
    STATUS,
    STOP,
    STOPPED,
    TOO_MANY,
    TRIGGERED,
    WAIT,
    Job,
)
from hivstoch.engine.kernels.primitives.simd import LANES, bitmap, load, ones, store, where
from hivstoch.engine.kernels.primitives.structs import Floats, beyond, inlined, invoke, peek

PATIENCE = 40 * LANES  # idle lane-steps that cost about as much as regrouping does
SIGNATURE = types.float64(Job.numba_type)


def entry(job: Job) -> float:
    """Go on from the stop in the first replicate's STOP row, until Python is needed."""
    for stop in range(int(job.state[STOP * job.stride]), job.stops):
        job.state[STOP * job.stride] = stop
        if not _reach(job, stop):
            return 1.0
        _settle(job, stop)
    return 0.0


@inlined
def _reach(job: Job, stop: int) -> bool:
    """Bring every replicate to the stop. False if one needs Python first, or on a cancel."""
    size, in_place = job.count, True
    while size:
        waiting = 0
        patience = PATIENCE if size > LANES else 1 << 62
        for first in range(0, size, LANES):
            width = min(LANES, size - first)
            group, stride = beyond(job.state, first), job.stride
            if not in_place:
                group, stride = job.group, LANES
                _gather(job, first, width)
            live = _step(job, stop, group, stride, patience)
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
def _step(job: Job, stop: int, group: Floats, stride: int, patience: int) -> int:
    """Run one group for as long as it is worth it. Gives its live lanes, or -1 to give up."""
    constants = beyond(job.constants, job.stop_window[stop] * job.constant_count)
    while not peek(job.cancel):
        live = int(invoke(job.model, (group, stride, constants, job.stop_limit[stop], patience)))
        if live == 0:
            return 0
        for row in range(job.first_count, job.first_count + job.compartments):
            too_many = load(group, row * stride) > job.ceiling
            if bitmap(too_many) & live:
                store(group, STATUS * stride, where(too_many, TOO_MANY, STOPPED))
                return -1
        if ones(live) < LANES and patience == PATIENCE:
            return live
    return -1


@inlined
def _gather(job: Job, first: int, width: int) -> None:
    for lane in range(LANES):
        column = job.queue[first + min(lane, width - 1)]
        for row in range(job.fields):
            job.group[row * LANES + lane] = job.state[row * job.stride + column]
        if lane >= width:
            job.group[STATUS * LANES + lane] = STOPPED


@inlined
def _scatter(job: Job, first: int, width: int) -> None:
    for lane in range(width):
        column = job.queue[first + lane]
        for row in range(job.fields):
            job.state[row * job.stride + column] = job.group[row * LANES + lane]


@inlined
def _settle(job: Job, stop: int) -> None:
    """Record a row, or open the next window."""
    state, stride, kept = job.state, job.stride, job.fields - job.first_count
    if job.stop_row[stop] >= 0:
        rows = beyond(job.rows, job.stop_row[stop] * kept * stride)
        for at in range(0, kept * stride, LANES):
            store(rows, at, load(state, job.first_count * stride + at))
        return
    for first in range(0, job.count, LANES):
        clock = load(state, CLOCK * stride + first)
        running = (load(state, STATUS * stride + first) == RUNNING) & (
            clock < job.stop_restart[stop]
        )
        store(state, CLOCK * stride + first, where(running, job.stop_restart[stop], clock))
        # The wait in hand is known to overshoot the old window, so it must not be used again.
        wait = load(state, WAIT * stride + first)
        store(state, WAIT * stride + first, where(running, 0.0, wait))
