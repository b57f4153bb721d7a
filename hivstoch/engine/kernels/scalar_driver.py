"""The driver of the kernels that follow one replicate at a time through all of its stops."""

from numba import types

from hivstoch.engine.kernels.job import CLOCK, RUNNING, STATUS, STOP, STREAM, TRIGGERED, Job
from hivstoch.engine.kernels.primitives.samplers import uniform
from hivstoch.engine.kernels.primitives.structs import beyond, inlined, invoke

SIGNATURE = types.float64(Job.numba_type)
SAME, NEW_WINDOW, NEW_STATE = range(3)  # what has changed since the mover was last called


def entry(job: Job) -> float:
    """Take each running replicate on from its own STOP. Gives 1 if any needs Python."""
    needs_python = 0.0
    for column in range(job.first_column, job.count):
        state = beyond(job.state, column)
        if state[STATUS * job.stride] != RUNNING or state[STOP * job.stride] >= job.stops:
            continue
        for row in range(job.fields):
            job.slots[row] = state[row * job.stride]
        job.column[0] = column
        _sum_totals(job)
        job.slots[STATUS] = _follow(job, column)
        for row in range(job.fields):
            state[row * job.stride] = job.slots[row]
        if job.slots[STATUS] > TRIGGERED:
            return 1.0
        needs_python = max(needs_python, 1.0 * (job.slots[STATUS] == TRIGGERED))
    return needs_python


@inlined
def _sum_totals(job: Job) -> None:
    for total in range(job.totals):
        people = 0.0
        for at in range(job.member_from[total], job.member_from[total + 1]):
            people += job.slots[job.member[at]]
        job.slots[job.first_total + total] = people


@inlined
def _follow(job: Job, column: int) -> float:
    slots, kept, window = job.slots, job.fields - job.first_count, -1
    for stop in range(int(slots[STOP]), job.stops):
        slots[STOP] = stop
        if slots[CLOCK] > job.stop_limit[stop]:
            continue  # a replicate that was stopped at a bar goes on from where it was
        news = NEW_STATE if window < 0 else SAME
        if job.stop_window[stop] != window:
            window, news = job.stop_window[stop], max(news, NEW_WINDOW)
            for k in range(job.constant_count):
                slots[job.first_constant + k] = job.constants[window * job.constant_count + k]
        status = invoke(job.mover, (job, job.stop_limit[stop], news))
        if status != RUNNING:
            return status
        if job.stop_row[stop] >= 0:
            rows = beyond(job.rows, job.stop_row[stop] * kept * job.stride + column)
            for k in range(kept):
                rows[k * job.stride] = slots[job.first_count + k]
        else:
            slots[CLOCK] = job.stop_restart[stop]
            uniform(beyond(slots, STREAM))  # known to overshoot the old window
    slots[STOP] = job.stops
    return RUNNING
