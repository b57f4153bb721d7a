"""Adaptive tau-leaping, for one replicate at a time.

A leap is the two-stage trapezoidal scheme of Hu, Li and Min (2011, J. Chem. Phys. 135:024113),
second order in the mean and the variance. Critical events, which alter a small count, fire singly
at times drawn from their own hazard, and each ends the leap. Where a leap would cover too few
events, the direct method takes over.
"""

import math

from numba import types

from hivstoch.engine.kernels.direct_method import exact_steps
from hivstoch.engine.kernels.job import BAD_RATE, CLOCK, EVENTS, PAUSED, RUNNING, STREAM, Job
from hivstoch.engine.kernels.primitives.rng import minus_log
from hivstoch.engine.kernels.primitives.samplers import poisson, uniform
from hivstoch.engine.kernels.primitives.structs import compiled, inlined, offset_by
from hivstoch.engine.kernels.propensity_tree import (
    apply_stoichiometry,
    check_limits,
    check_stopping,
    hold_tape,
    is_propensity,
    rebuild,
)
from hivstoch.engine.kernels.tau_selection import (
    CRITICAL,
    SAVED,
    SLOPE,
    STAGE_RATE,
    VALUE,
    mark_critical,
    row,
    select_tau,
    value_now,
)

SIGNATURE = types.float64(Job.numba_type, types.float64, types.int64)
EVENTS_PER_LEAP = 2.0  # for each type of event: a leap over fewer is slower than exact steps


def entry(job: Job, limit: float, invalidated: int) -> float:
    """Simulate up to the time `limit` and return the replicate's status."""
    slots, break_even = job.slots, EVENTS_PER_LEAP * job.events + 4.0
    while True:
        status = max(check_stopping(job), check_limits(job))
        if status != RUNNING:
            return status
        critical, leaping = mark_critical(job)
        if not is_propensity(critical + leaping):
            return BAD_RATE
        left = limit - slots[CLOCK]
        if left <= 0.0:
            return RUNNING
        tau = select_tau(job, left) if leaping * min(left, 1.0 / critical) > break_even else 0.0
        if leaping * tau > break_even and _leap(job, tau, limit):
            continue
        status = rebuild(job)
        if status == RUNNING:
            status = exact_steps(job, limit, 64 + 8 * job.events)
        if status == RUNNING:
            slots[CLOCK] = limit
            uniform(offset_by(slots, STREAM))  # discard the draw that overshot `limit`
        if status != PAUSED:
            return status


@inlined
def _leap(job: Job, longest: float, limit: float) -> bool:
    """Take one leap of at most `longest`. Return False if it had to be undone.

    That is very rare: it takes a negative count or an invalid propensity.
    """
    slots, value, stage_rate, now = (
        job.slots,
        row(job, VALUE),
        row(job, STAGE_RATE),
        job.slots[CLOCK],
    )
    tau = min(longest, _time_to_critical(job, longest))
    for slot in range(job.first_count, job.first_constant):
        row(job, SAVED)[slot] = slots[slot]
    for event in range(job.events):
        stage_rate[event] = value[event]
    fired = _stage(job, 0.5 * tau)
    slots[CLOCK] = now + 0.5 * tau
    hold_tape(job, True)
    for event in range(job.events):
        rate = value_now(job, event)
        stage_rate[event] = 2.0 * rate - value[event]
        fired += 0.0 if is_propensity(rate) else math.nan
    hold_tape(job, False)
    if fired >= 0.0:
        fired += _stage(job, 0.5 * tau)
    if not fired >= 0.0:
        slots[CLOCK] = now
        for slot in range(job.first_count, job.first_constant):
            slots[slot] = row(job, SAVED)[slot]
        return False
    slots[CLOCK] = limit if tau >= limit - now else now + tau
    slots[EVENTS] += fired + (_fire_critical(job, tau) if tau < longest else 0.0)
    return True


@compiled
def _stage(job: Job, length: float) -> float:
    """Fire Poisson numbers of non-critical events. Return how many, or NaN on a negative count."""
    stream, fired = offset_by(job.slots, STREAM), 0.0
    for event in range(job.events):
        if not row(job, CRITICAL)[event]:
            times = poisson(stream, min(row(job, STAGE_RATE)[event] * length, 1e18))
            apply_stoichiometry(job, event, times)
            fired += times
    for slot in range(job.first_count, job.first_count + job.compartments):
        fired += 0.0 if job.slots[slot] >= 0.0 else math.nan
    return fired


@inlined
def _critical_rate(job: Job, event: int, after: float) -> float:
    """Return a critical event's propensity extrapolated by the time `after`; 0 for other events."""
    expected = row(job, VALUE)[event] + row(job, SLOPE)[event] * after
    return max(expected, 0.0) if row(job, CRITICAL)[event] else 0.0


@inlined
def _time_to_critical(job: Job, longest: float) -> float:
    """Draw the time to the next critical event from a linear hazard; infinite past `longest`."""
    first, last = 0.0, 0.0
    for event in range(job.events):
        first += _critical_rate(job, event, 0.0)
        last += _critical_rate(job, event, longest)
    if first + last == 0.0:
        return math.inf
    needed = minus_log(uniform(offset_by(job.slots, STREAM)))
    if needed >= 0.5 * (first + last) * longest:
        return math.inf
    return (
        2.0 * needed / (first + math.sqrt(first * first + 2.0 * (last - first) / longest * needed))
    )


@inlined
def _fire_critical(job: Job, after: float) -> float:
    """Fire one critical event, selected by propensity. Return the number fired, 0 or 1."""
    total = 0.0
    for event in range(job.events):
        total += _critical_rate(job, event, after)
    pick = uniform(offset_by(job.slots, STREAM)) * total
    for event in range(job.events):
        pick -= _critical_rate(job, event, after)
        if pick < 0.0:
            times = 1.0 if value_now(job, event) > 0.0 else 0.0
            apply_stoichiometry(job, event, times)
            return times
    return 0.0
