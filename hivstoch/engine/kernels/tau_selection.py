"""Tau selection: the length of a leap, and which events are critical and must fire singly.

Each event is applied once on trial, to measure how it changes the propensities that depend on it
(as in Gillespie and Petzold 2003, J. Chem. Phys. 119:8229). Distances to thresholds are measured in
the same way, so that a leap does not cross one.
"""

import math

from hivstoch.engine.kernels.job import CLOCK, FORMULA_WIDTH, TAPE_BOUND, Job
from hivstoch.engine.kernels.primitives.structs import Floats, compiled, inlined, offset_by
from hivstoch.engine.kernels.propensity_tree import apply_stoichiometry, formula, hold_tape

CRITICAL_COUNT = 100.0  # an event is critical if a count that it alters is under this many steps
# Bounds on what one leap may do
DRIFT = 0.03  # a propensity's expected relative change; growth errs by 0.015% per factor of e
LEAST_DRIFT = 0.003  # the tightest that DRIFT becomes, for very large counts
NOISE = 0.06  # the sd of that change
RELAXATION = 0.3  # tau over the relaxation time; the sd at equilibrium then errs by 0.25%
COUNT_DRIFT, COUNT_NOISE = 0.15, 0.06  # DRIFT and NOISE for counts, which keeps zero 14 sd away
TIME_CHANGE = 0.1  # a propensity's relative change with time alone
TIME_CURVATURE = 0.0015  # its departure from a straight line; the error is a third of this
LEAST_SHARE = 0.25  # a propensity counts as at least this share of the flow that it is part of

# The rows of `job.work`.
# For each event and distance: its VALUE; and per unit time the mean (SLOPE), VARIANCE and absolute
# size (TURNOVER) of its changes. For each event: whether it is CRITICAL, and its STAGE_RATE.
# For each slot: its gross FLOW, NET flow and variance (COUNT_VAR) per unit time, and a SAVED copy.
VALUE, CRITICAL, SLOPE, VARIANCE, TURNOVER, FLOW, NET, COUNT_VAR = range(8)
SAVED, STAGE_RATE, ROWS = range(8, 11)


@inlined
def row(job: Job, index: int) -> Floats:
    """Return a pointer to one row of the scratch array `job.work`."""
    return offset_by(job.work, index * (job.events + job.distances + job.first_constant))


@inlined
def value_now(job: Job, index: int) -> float:
    """Return an event's propensity or, for an index past the events, a distance to a threshold."""
    return formula(job, job.events + index + (job.triggers if index >= job.events else 0))


@compiled
def mark_critical(job: Job) -> tuple[float, float]:
    """Flag the critical events. Return their total propensity (NaN if invalid) and the rest's."""
    value, critical, critical_total, leaping_total = row(job, VALUE), row(job, CRITICAL), 0.0, 0.0
    hold_tape(job, True)
    for event in range(job.events):
        rate = value[event] = value_now(job, event)
        is_small = False
        for at in range(job.changed_slot_from[event], job.changed_slot_from[event + 1]):
            slot = job.changed_slot[at]
            is_small |= (
                job.slots[slot]
                < CRITICAL_COUNT * abs(job.stoichiometry[at]) * job.bounds_leap[slot]
            )
        critical[event] = is_small
        critical_total += rate * is_small if rate >= 0.0 else math.nan
        leaping_total += rate * (not is_small)
    hold_tape(job, False)
    return critical_total, leaping_total


@compiled
def select_tau(job: Job, longest: float) -> float:
    """Return the longest leap, up to `longest`, that keeps within the bounds. Fills in SLOPE."""
    job.tape_is_current[0] = True  # from `mark_critical`
    _estimate_changes(job)
    if job.tape:
        _estimate_slopes_on_tape(job, 1e-7 * longest)
    hold_tape(job, False)
    value, slope, variance = row(job, VALUE), row(job, SLOPE), row(job, VARIANCE)
    inverse_tau = 1.0 / longest  # working with 1/tau avoids dividing by a change of zero
    for slot in range(job.first_count, job.first_count + job.compartments):
        if job.bounds_leap[slot] and row(job, FLOW)[slot] > 0.0 and job.slots[slot] > 0.0:
            inverse = 1.0 / job.slots[slot]
            inverse_tau = max(inverse_tau, abs(row(job, NET)[slot]) * inverse / COUNT_DRIFT)
            inverse_tau = max(inverse_tau, row(job, COUNT_VAR)[slot] * (inverse / COUNT_NOISE) ** 2)
    for event in range(job.events):
        if row(job, TURNOVER)[event] > 0.0:
            inverse = 1.0 / _reference_rate(job, event)
            inverse_tau = max(
                inverse_tau,
                _inverse_tau_for_drift(abs(slope[event]) * inverse, value[event]),
                row(job, TURNOVER)[event] * inverse / RELAXATION,
            )
            inverse_tau = max(inverse_tau, variance[event] * (inverse / NOISE) ** 2)
    for index in range(job.events, job.events + job.distances):
        if variance[index] > 0.0:
            inverse = 1.0 / abs(value[index])
            inverse_tau = max(
                inverse_tau,
                4.0 * abs(slope[index]) * inverse,
                variance[index] * (10.0 * inverse) ** 2,
            )
    return _within_time_bounds(job, min(longest, 1.0 / inverse_tau))


@inlined
def _inverse_tau_for_drift(drift: float, rate: float) -> float:
    """Return the least 1/tau for a propensity `rate` with relative change `drift` per unit time.

    Replicates take different leaps, so in a very large count the leap error would pass for noise.
    While the propensity changes by a factor of e, N = rate/drift events fire. Leaps that change it
    by d err by N·d²/6 in all, which is kept under a fifth of the noise, sqrt(N), for N up to about
    1e10.
    """
    if rate * DRIFT**4 <= 1.44 * drift:
        return drift / DRIFT
    return drift / max(math.sqrt(1.2 * math.sqrt(drift / rate)), LEAST_DRIFT)


@inlined
def _estimate_changes(job: Job) -> None:
    """Fill the work rows from SLOPE to COUNT_VAR, by trying each non-critical event once."""
    value, slope, variance = row(job, VALUE), row(job, SLOPE), row(job, VARIANCE)
    for at in range((SAVED - SLOPE) * (job.events + job.distances + job.first_constant)):
        slope[at] = 0.0
    for distance in range(job.events, job.events + job.distances):
        value[distance] = value_now(job, distance)
    for event in range(job.events):
        rate = value[event]
        if rate == 0.0 or row(job, CRITICAL)[event]:
            continue
        for at in range(job.changed_slot_from[event], job.changed_slot_from[event + 1]):
            slot, step = job.changed_slot[at], job.stoichiometry[at]
            row(job, FLOW)[slot] += abs(step) * rate
            row(job, NET)[slot] += step * rate
            row(job, COUNT_VAR)[slot] += step * step * rate
        apply_stoichiometry(job, event, 1.0)
        for at in range(job.affected_from[event], job.affected_from[event + 1]):
            index = job.affected[at]
            change = value_now(job, index) - value[index]
            change = change if abs(change) < math.inf else math.inf
            slope[index] += change * rate
            variance[index] += change * change * rate
            row(job, TURNOVER)[index] += abs(change) * rate
        apply_stoichiometry(job, event, -1.0)


@compiled
def _estimate_slopes_on_tape(job: Job, instant: float) -> None:
    """Find the SLOPE of each rate on the tape by moving all counts along their mean drift.

    Such a rate averages many counts, so it is less noisy than they are, and their bounds serve.
    """
    first, last = job.first_count, job.first_count + job.compartments
    for slot in range(first, last):
        if row(job, NET)[slot] != 0.0:
            instant = min(instant, 1e-5 * max(job.slots[slot], 1.0) / abs(row(job, NET)[slot]))
    for slot in range(first, last):
        row(job, SAVED)[slot] = job.slots[slot]
        job.slots[slot] += row(job, NET)[slot] * instant
    hold_tape(job, True)
    for event in range(job.events):
        if job.formulas[event * FORMULA_WIDTH] == TAPE_BOUND:
            slope = row(job, SLOPE)[event] = (
                value_now(job, event) - row(job, VALUE)[event]
            ) / instant
            row(job, TURNOVER)[event] += abs(slope)
    for slot in range(first, last):
        job.slots[slot] = row(job, SAVED)[slot]


@inlined
def _reference_rate(job: Job, event: int) -> float:
    """Return the rate against which a change in an event's propensity is measured."""
    flow = math.inf
    for at in range(job.changed_slot_from[event], job.changed_slot_from[event + 1]):
        flow = min(flow, row(job, FLOW)[job.changed_slot[at]] / abs(job.stoichiometry[at]))
    return max(row(job, VALUE)[event], LEAST_SHARE * flow)


@inlined
def _within_time_bounds(job: Job, step: float) -> float:
    """Return `step`, halved until nothing changes much with time alone. Adds that to SLOPE."""
    now, value = job.slots[CLOCK], row(job, VALUE)
    for index in range(job.events + job.distances):
        if not job.timed[index]:
            continue
        is_distance = index >= job.events
        allowed = (
            0.25 * abs(value[index]) if is_distance else TIME_CHANGE * _reference_rate(job, index)
        )
        if job.timed[index] == 2 and not formula(job, index) <= value[index] + 10.0 * allowed:
            step = 0.0  # a pulse may lie in this window, where two samples could miss it
        while now + step > now:
            job.slots[CLOCK] = now + step
            change = value_now(job, index) - value[index]
            job.slots[CLOCK] = now + 0.5 * step
            curvature = value_now(job, index) - value[index] - 0.5 * change
            if abs(change) <= allowed and (
                is_distance or abs(curvature) <= allowed * TIME_CURVATURE / TIME_CHANGE
            ):
                row(job, SLOPE)[index] += change / step
                break
            step *= 0.5 if allowed > 0.0 else 0.0
        job.slots[CLOCK] = now
    return step  # it may be too short for the clock to show, as when a count is exploding
