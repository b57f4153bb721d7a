"""How far a leap may go, and which events are left out of it to fire one by one.

Each event is tried once, to see what it does to the rates and gaps that depend on it (as in
Gillespie and Petzold 2003, J. Chem. Phys. 119:8229). A gap is the distance to a threshold.
"""

import math

from hivstoch.engine.kernels.job import CLOCK, Job
from hivstoch.engine.kernels.primitives.structs import Floats, beyond, compiled, inlined
from hivstoch.engine.kernels.propensity_tree import apply, formula

SMALL = 100.0  # an event is critical while a count that it alters is under this many of its steps
DRIFT = 0.03  # the expected change in a rate; growth then errs by 0.015% for each factor of e
LEAST_DRIFT = 0.003  # to which that is tightened for vast counts
NOISE = 0.06  # the sd of that change
RELAX = 0.3  # a step's share of the relaxation time; the sd at balance then errs by 0.25%
COUNT_DRIFT, COUNT_NOISE = 0.15, 0.06  # likewise for counts, which keeps zero 14 sd away
SWING, BEND = 0.1, 0.0015  # the change in a rate with time, and its bow; the error is BEND/3
MINOR = 0.25  # a rate is judged as if it were at least this share of the flow it is part of

# The rows of `job.work`. Each has room for every event and gap, and for every slot.
VALUE, CRITICAL, SLOPE, VARIANCE, TURNOVER, FLOW, NET, SPREAD, SAVED, DRAWN, ROWS = range(11)


@inlined
def row(job: Job, index: int) -> Floats:
    return beyond(job.work, index * (job.events + job.gaps + job.first_constant))


@inlined
def value_now(job: Job, index: int) -> float:
    """The rate of an event, or for an index past the events, a gap."""
    return formula(job, job.events + index + (job.triggers if index >= job.events else 0))


@compiled
def classify(job: Job) -> tuple[float, float]:
    """Mark the critical events. Gives their total rate and that of the rest; NaN for a bad rate."""
    value, critical, exact, leaping = row(job, VALUE), row(job, CRITICAL), 0.0, 0.0
    for event in range(job.events):
        rate = value[event] = value_now(job, event)
        is_small = False
        for at in range(job.change_from[event], job.change_from[event + 1]):
            slot = job.change[at]
            is_small |= job.slots[slot] < SMALL * abs(job.change_by[at]) * job.matters[slot]
        critical[event] = is_small
        exact += rate * is_small if rate >= 0.0 else math.nan
        leaping += rate * (not is_small)
    return exact, leaping


@compiled
def longest_leap(job: Job, longest: float) -> float:
    """The longest step up to `longest` that keeps within the bounds. Leaves each rate's SLOPE."""
    _try_events(job)
    value, slope, variance = row(job, VALUE), row(job, SLOPE), row(job, VARIANCE)
    haste = 1.0 / longest  # bounds are gathered as reciprocals, so that no change bounds nothing
    for slot in range(job.first_count, job.first_count + job.compartments):
        if job.matters[slot] and row(job, FLOW)[slot] > 0.0 and job.slots[slot] > 0.0:
            per = 1.0 / job.slots[slot]
            haste = max(haste, abs(row(job, NET)[slot]) * per / COUNT_DRIFT)
            haste = max(haste, row(job, SPREAD)[slot] * (per / COUNT_NOISE) ** 2)
    for event in range(job.events):
        if row(job, TURNOVER)[event] > 0.0:
            per = 1.0 / _weight(job, event)
            haste = max(
                haste,
                _haste_for_drift(abs(slope[event]) * per, value[event]),
                row(job, TURNOVER)[event] * per / RELAX,
            )
            haste = max(haste, variance[event] * (per / NOISE) ** 2)
    for gap in range(job.events, job.events + job.gaps):
        if variance[gap] > 0.0:
            per = 1.0 / abs(value[gap])
            haste = max(haste, 4.0 * abs(slope[gap]) * per, variance[gap] * (10.0 * per) ** 2)
    return _within_time_bounds(job, min(longest, 1.0 / haste))


@inlined
def _haste_for_drift(pace: float, rate: float) -> float:
    """Replicates leap unevenly, so in a vast count the error of a leap would pass for noise.

    While the rate changes by a factor of e, N = rate/pace events fire. Steps that change it by d
    err by N·d²/6 in all, which is kept under a fifth of the noise, sqrt(N), up to about N = 1e10.
    """
    if rate * DRIFT**4 <= 1.44 * pace:
        return pace / DRIFT
    return pace / max(math.sqrt(1.2 * math.sqrt(pace / rate)), LEAST_DRIFT)


@inlined
def _try_events(job: Job) -> None:
    value, slope, variance = row(job, VALUE), row(job, SLOPE), row(job, VARIANCE)
    for at in range((SAVED - SLOPE) * (job.events + job.gaps + job.first_constant)):
        slope[at] = 0.0
    for gap in range(job.events, job.events + job.gaps):
        value[gap] = value_now(job, gap)
    for event in range(job.events):
        rate = value[event]
        if rate == 0.0 or row(job, CRITICAL)[event]:
            continue
        for at in range(job.change_from[event], job.change_from[event + 1]):
            slot, step = job.change[at], job.change_by[at]
            row(job, FLOW)[slot] += abs(step) * rate
            row(job, NET)[slot] += step * rate
            row(job, SPREAD)[slot] += step * step * rate
        apply(job, event, 1.0)
        for at in range(job.gap_from[event], job.gap_from[event + 1]):
            index = job.gap[at]
            change = value_now(job, index) - value[index]
            change = change if abs(change) < math.inf else math.inf
            slope[index] += change * rate
            variance[index] += change * change * rate
            row(job, TURNOVER)[index] += abs(change) * rate
        apply(job, event, -1.0)


@inlined
def _weight(job: Job, event: int) -> float:
    """What a change in an event's rate is measured against."""
    flow = math.inf
    for at in range(job.change_from[event], job.change_from[event + 1]):
        flow = min(flow, row(job, FLOW)[job.change[at]] / abs(job.change_by[at]))
    return max(row(job, VALUE)[event], MINOR * flow)


@inlined
def _within_time_bounds(job: Job, step: float) -> float:
    """Shorten the step until nothing changes much with time alone, and add that change to SLOPE."""
    now, value = job.slots[CLOCK], row(job, VALUE)
    for index in range(job.events + job.gaps):
        if not job.timed[index]:
            continue
        is_gap = index >= job.events
        allowed = 0.25 * abs(value[index]) if is_gap else SWING * _weight(job, index)
        if job.timed[index] == 2 and not formula(job, index) <= value[index] + 10.0 * allowed:
            step = 0.0  # a pulse may lie in this window, where two samples could miss it
        while now + step > now:
            job.slots[CLOCK] = now + step
            change = value_now(job, index) - value[index]
            job.slots[CLOCK] = now + 0.5 * step
            bend = value_now(job, index) - value[index] - 0.5 * change
            if abs(change) <= allowed and (is_gap or abs(bend) <= allowed * BEND / SWING):
                row(job, SLOPE)[index] += change / step
                break
            step *= 0.5 if allowed > 0.0 else 0.0
        job.slots[CLOCK] = now
    return step  # it may be too short for the clock to show, as when a count is exploding
