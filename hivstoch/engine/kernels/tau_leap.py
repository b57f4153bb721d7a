"""The adaptive tau-leap.

A leap is the two-stage trapezoidal scheme of Hu, Li and Min (2011, J. Chem. Phys. 135:024113),
second order in the mean and the variance. Events that alter a small count stay out of it: they fire
singly, at times drawn from their own hazard, and each ends the leap. Where a leap would not pay,
the steps are exact.
"""

import math

from numba import types

from hivstoch.engine.kernels.direct_method import exact_steps
from hivstoch.engine.kernels.job import BAD_RATE, CLOCK, EVENTS, PAUSED, RUNNING, STREAM, Job
from hivstoch.engine.kernels.primitives.rng import minus_log
from hivstoch.engine.kernels.primitives.samplers import poisson, uniform
from hivstoch.engine.kernels.primitives.structs import beyond, compiled, inlined
from hivstoch.engine.kernels.propensity_tree import apply, attention, is_rate, limits, rebuild
from hivstoch.engine.kernels.tau_selection import (
    CRITICAL,
    DRAWN,
    SAVED,
    SLOPE,
    VALUE,
    classify,
    longest_leap,
    row,
    value_now,
)

SIGNATURE = types.float64(Job.numba_type, types.float64, types.int64)
EVENTS_PER_LEAP = 2.0  # for each type of event: a leap over fewer is slower than exact steps


def entry(job: Job, limit: float, news: int) -> float:
    slots, worth = job.slots, EVENTS_PER_LEAP * job.events + 4.0
    while True:
        status = max(attention(job), limits(job))
        if status != RUNNING:
            return status
        exact, leaping = classify(job)
        if not is_rate(exact + leaping):
            return BAD_RATE
        left = limit - slots[CLOCK]
        if left <= 0.0:
            return RUNNING
        step = longest_leap(job, left) if leaping * min(left, 1.0 / exact) > worth else 0.0
        if leaping * step > worth and _leap(job, step, limit):
            continue
        status = rebuild(job)
        if status == RUNNING:
            status = exact_steps(job, limit, 64 + 8 * job.events)
        if status == RUNNING:
            slots[CLOCK] = limit
            uniform(beyond(slots, STREAM))  # known to overshoot, so it must not be used again
        if status != PAUSED:
            return status


@inlined
def _leap(job: Job, longest: float, limit: float) -> bool:
    """False, with the state as it was, if it strays where it cannot be, which is very rare."""
    slots, value, drawn, now = job.slots, row(job, VALUE), row(job, DRAWN), job.slots[CLOCK]
    step = min(longest, _time_to_critical(job, longest))
    for slot in range(job.first_count, job.first_constant):
        row(job, SAVED)[slot] = slots[slot]
    for event in range(job.events):
        drawn[event] = value[event]
    fired = _stage(job, 0.5 * step)
    slots[CLOCK] = now + 0.5 * step
    for event in range(job.events):
        rate = value_now(job, event)
        drawn[event] = 2.0 * rate - value[event]
        fired += 0.0 if is_rate(rate) else math.nan
    if fired >= 0.0:
        fired += _stage(job, 0.5 * step)
    if not fired >= 0.0:
        slots[CLOCK] = now
        for slot in range(job.first_count, job.first_constant):
            slots[slot] = row(job, SAVED)[slot]
        return False
    slots[CLOCK] = limit if step >= limit - now else now + step
    slots[EVENTS] += fired + (_fire_critical(job, step) if step < longest else 0.0)
    return True


@compiled
def _stage(job: Job, length: float) -> float:
    """Fire the leaping events at their DRAWN rates. Gives how many; NaN for a negative count."""
    stream, fired = beyond(job.slots, STREAM), 0.0
    for event in range(job.events):
        if not row(job, CRITICAL)[event]:
            times = poisson(stream, min(row(job, DRAWN)[event] * length, 1e18))
            apply(job, event, times)
            fired += times
    for slot in range(job.first_count, job.first_count + job.compartments):
        fired += 0.0 if job.slots[slot] >= 0.0 else math.nan
    return fired


@inlined
def _critical_rate(job: Job, event: int, after: float) -> float:
    expected = row(job, VALUE)[event] + row(job, SLOPE)[event] * after
    return max(expected, 0.0) if row(job, CRITICAL)[event] else 0.0


@inlined
def _time_to_critical(job: Job, longest: float) -> float:
    """When the first critical event fires, under a hazard that is linear over the step."""
    first, last = 0.0, 0.0
    for event in range(job.events):
        first += _critical_rate(job, event, 0.0)
        last += _critical_rate(job, event, longest)
    if first + last == 0.0:
        return math.inf
    needed = minus_log(uniform(beyond(job.slots, STREAM)))
    if needed >= 0.5 * (first + last) * longest:
        return math.inf
    return (
        2.0 * needed / (first + math.sqrt(first * first + 2.0 * (last - first) / longest * needed))
    )


@inlined
def _fire_critical(job: Job, after: float) -> float:
    total = 0.0
    for event in range(job.events):
        total += _critical_rate(job, event, after)
    pick = uniform(beyond(job.slots, STREAM)) * total
    for event in range(job.events):
        pick -= _critical_rate(job, event, after)
        if pick < 0.0:
            times = 1.0 if value_now(job, event) > 0.0 else 0.0
            apply(job, event, times)
            return times
    return 0.0
