"""The exact method for one replicate, at a cost that grows only with the logarithm of the model.

After an event, only the rates that it alters are worked out again. A rate that changes with time
is thinned (Lewis and Shedler 1979): proposed at its bound, and kept in proportion to its value.
"""

from numba import types

from hivstoch.engine.kernels.job import BAD_RATE, CLOCK, EVENTS, PAUSED, RUNNING, STREAM, Job
from hivstoch.engine.kernels.primitives.rng import draw, minus_log
from hivstoch.engine.kernels.primitives.samplers import uniform
from hivstoch.engine.kernels.primitives.simd import align_stack
from hivstoch.engine.kernels.primitives.structs import beyond, compiled, inlined
from hivstoch.engine.kernels.propensity_tree import (
    apply,
    attention,
    choose,
    formula,
    limits,
    maintain,
    rebuild,
    total_rate,
    update_rates,
)
from hivstoch.engine.kernels.scalar_driver import SAME

SIGNATURE = types.float64(Job.numba_type, types.float64, types.int64)
NOTHING, FAULTY = -1, -2


def entry(job: Job, limit: float, news: int) -> float:
    status = RUNNING if news == SAME else refresh(job)
    while status == RUNNING:
        status = exact_steps(job, limit, 1 << 16)
        if status != PAUSED:
            break
        status = limits(job)
    return status


@compiled
def refresh(job: Job) -> float:
    """Take in a state or a window that the tree has not seen. An action may yet mend a bad rate."""
    status = attention(job)
    return rebuild(job) if status == RUNNING else status


@compiled
def exact_steps(job: Job, limit: float, budget: int) -> float:
    """Up to `budget` steps. The draw that overshoots `limit` is left in the stream, to be made
    again after the stop, so that the path does not depend on the stops."""
    align_stack()
    slots, s = job.slots, beyond(job.slots, STREAM)
    for _ in range(budget):
        wait, a, b, c, d = draw(s[0], s[1], s[2], s[3])
        arrival = slots[CLOCK] + minus_log(wait) / abs(total_rate(job))
        if not arrival <= limit:
            return RUNNING
        share, s[0], s[1], s[2], s[3] = draw(a, b, c, d)
        slots[CLOCK] = arrival
        event = thinned(job, choose(job, share))
        if event == FAULTY:
            return BAD_RATE
        if event != NOTHING:
            status = fire(job, event)
            if status != RUNNING:
                return status
    return PAUSED


@inlined
def thinned(job: Job, event: int) -> int:
    """The proposed event if it is kept, else NOTHING, or FAULTY if its rate is not a rate."""
    if event < 0 or not job.timed[event]:
        return event
    rate = formula(job, job.events + event)
    if not 0.0 <= rate <= job.rates[event]:
        return FAULTY
    return event if uniform(beyond(job.slots, STREAM)) * job.rates[event] < rate else NOTHING


@inlined
def fire(job: Job, event: int) -> float:
    apply(job, event, 1.0)
    job.slots[EVENTS] += 1.0
    status = attention(job)
    if status != RUNNING:
        return status
    return maintain(job) if update_rates(job, event) else BAD_RATE
