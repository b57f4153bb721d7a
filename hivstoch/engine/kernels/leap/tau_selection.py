"""Tau selection: the length of a leap in each lane.

It bounds the mean and the variance of the change in each propensity (as in Gillespie and Petzold
2003, J. Chem. Phys. 119:8229). Distances to thresholds are bounded in the same way, so that a leap
does not cross one. Working with 1/tau avoids dividing by a change of zero.
"""

from typing import Any

from hivstoch.engine.kernels.job import CLOCK
from hivstoch.engine.kernels.lane_tape import run_lanes
from hivstoch.engine.kernels.leap.job import Leap
from hivstoch.engine.kernels.leap.sensitivity import spread_flows
from hivstoch.engine.kernels.primitives.simd import (
    LANES,
    align_stack,
    bitmap,
    fabs,
    filled,
    larger,
    load,
    negate,
    smaller,
    sqrt,
    store,
    where,
)
from hivstoch.engine.kernels.primitives.structs import compiled, inlined, pasted

# Bounds on what one leap may do
DRIFT = 0.03  # a propensity's expected relative change; growth errs by 0.015% per factor of e
LEAST_DRIFT = 0.003  # the tightest that DRIFT becomes, for very large counts
NOISE = 0.1  # the sd of the relative change in a hazard or a distance, so zero is 10 sd away
RELAXATION = 0.3  # tau over the relaxation time; the sd at equilibrium then errs by 0.25%
COUNT_DRIFT = 0.15  # DRIFT for a count
DRAIN = 0.075  # and for a small count that little enters, whose error builds up
DISTANCE_DRIFT = 0.25  # and for a distance
SMALL_COUNT = 100.0  # the change in a source's count is measured against at least this many
FILLING_COUNT = 25.0  # or this many while it fills, since those further on then depend on its past
_ONE_WAY = 0.6  # net over gross flow, if a quarter as many go one way as the other
TIME_CHANGE = 0.1  # a propensity's relative change with time alone
TIME_CURVATURE = 0.0015  # its departure from a straight line; the error is a third of this


@compiled
def select_tau(leap: Leap, longest: Any, care: Any) -> Any:
    """Return the longest leap, up to `longest`, that keeps within the bounds.

    `care` divides DRIFT and NOISE. A NaN means that no leap can be taken.
    """
    align_stack()
    spread_flows(leap)
    inverse_tau = 1.0 / longest
    drift = noise = turnover = vast = check = filled(0.0)
    for cell in range(leap.cells):
        at = leap.first_cell + cell * LANES
        leaving, influence = load(leap.exit_hazard, at), load(leap.influence, at)
        count, flow, net = load(leap.values, at), load(leap.turnover, at), load(leap.slope, at)
        if leap.is_read[cell]:
            influence = larger(1.0 / larger(count, SMALL_COUNT), influence)
        inverse_tau = larger(fabs(net) * influence * (1.0 / COUNT_DRIFT), inverse_tau)
        noise = larger(load(leap.variance, at) * influence * influence, noise)
        is_filling = (net > _ONE_WAY * flow) & (leaving > 0.0) & (count < SMALL_COUNT)
        drift = larger(where(is_filling, net / larger(count, FILLING_COUNT), 0.0), drift)
        relaxing = where(net < -_ONE_WAY * flow, RELAXATION / DRAIN, 2.0) * leaving
        turnover = larger(relaxing, turnover)
    for event in range(leap.events):
        at, weight, source = (
            leap.output[event],
            load(leap.weight, event * LANES),
            leap.source[event],
        )
        own = load(leap.slope, source) / larger(load(leap.values, source), SMALL_COUNT)
        change = fabs(load(leap.slope, at) + load(leap.hazard, event * LANES) * own) * weight
        drift, vast = larger(change, drift), larger(_for_vast_counts(leap, event, change), vast)
        noise = larger(load(leap.variance, at) * weight * weight, noise)
        turnover = larger(load(leap.turnover, at) * weight, turnover)
        check = check + change
    for index in range(leap.events, leap.events + leap.distances):
        at, weight = leap.output[index], load(leap.weight, index * LANES)
        change = fabs(load(leap.slope, at)) * weight
        inverse_tau = larger(change * (1.0 / DISTANCE_DRIFT), inverse_tau)
        noise, check = larger(load(leap.variance, at) * weight * weight, noise), check + change
    inverse_tau = larger(larger(drift * (care / DRIFT), sqrt(sqrt(vast))), inverse_tau)
    inverse_tau = larger(noise * (care * care / NOISE**2), inverse_tau)
    inverse_tau = larger(turnover * (1.0 / RELAXATION), inverse_tau)
    return where(inverse_tau * longest > 1.0 + 1e-9, 1.0 / inverse_tau, longest) + 0.0 * check


@inlined
def _for_vast_counts(leap: Leap, event: int, drift: Any) -> Any:
    """Return the fourth power of the least 1/tau for an event whose rate has this relative drift.

    Replicates take different leaps, so in a very large count the leap error would pass for noise.
    While the propensity changes by a factor of e, N = rate/drift events fire. Leaps that change it
    by d err by N·d²/6 in all, which is kept under a fifth of the noise, sqrt(N), for N up to about
    1e10.
    """
    rate = load(leap.rate, event * LANES)
    return drift * drift * drift * smaller(rate * (1.0 / 1.44), drift * LEAST_DRIFT**-4)


@pasted
def within_curvature(leap: Leap, step: Any, shortest: Any, care: Any) -> Any:
    """Return `step`, halved until what is `sampled` changes little, and nearly in a straight line.

    That is whatever changes with time, or through a function whose slope may give no warning of a
    turn. Fills in `extra_slope`. It is not halved below `shortest`, and the tape is left stale.
    """
    now = load(leap.values, CLOCK * LANES)
    for at in range(leap.first_cell, leap.first_cell + leap.sampled_cells * LANES, LANES):
        store(leap.saved, at, load(leap.values, at))
    most = where(care > 1.0, DRIFT / care, TIME_CHANGE)
    for k in range(leap.pulses):  # a pulse may lie in this window, where samples could miss it
        at, bound = leap.pulse[2 * k] * LANES, load(leap.values, leap.pulse[2 * k + 1])
        count = larger(load(leap.values, leap.source[leap.pulse[2 * k]]), 1.0)
        rise = (bound / count - load(leap.hazard, at)) * load(leap.weight, at)
        step = where(rise <= 10.0 * TIME_CHANGE, step, 0.0)
    while True:
        _move_to(leap, now, step)
        run_lanes(leap, leap.constants, leap.instructions)
        for k in range(leap.samples):
            at = leap.sampled[k] * LANES
            change = load(leap.values, leap.output[leap.sampled[k]]) - load(leap.hazard, at)
            store(leap.extra_slope, at, where(step > 0.0, change / step, 0.0))
        _move_to(leap, now, 0.5 * step)
        run_lanes(leap, leap.constants, leap.instructions)
        is_smooth = step >= 0.0
        for k in range(leap.samples):
            is_smooth = is_smooth & _changes_little(leap, leap.sampled[k], step, most)
        is_halved = negate(is_smooth) & (step > shortest)
        if bitmap(is_halved) == 0:
            break
        step = where(is_halved, 0.5 * step, step)
    _move_to(leap, now, filled(0.0))
    for k in range(leap.samples if leap.sampled_cells else 0):
        at, slope = leap.sampled[k] * LANES, load(leap.slope, leap.output[leap.sampled[k]])
        store(leap.extra_slope, at, load(leap.extra_slope, at) - slope)
    return where(is_smooth, step, 0.0)


@inlined
def _move_to(leap: Leap, now: Any, after: Any) -> None:
    """Set the clock, and the counts that are sampled along their mean drift."""
    store(leap.values, CLOCK * LANES, where(after > 0.0, now + after, now))
    for at in range(leap.first_cell, leap.first_cell + leap.sampled_cells * LANES, LANES):
        count = load(leap.saved, at)
        store(leap.values, at, where(after > 0.0, count + load(leap.slope, at) * after, count))


@inlined
def _changes_little(leap: Leap, index: int, step: Any, most: Any) -> Any:
    """Test a hazard or a distance, with the tape at the middle of the step."""
    at, weight = index * LANES, load(leap.weight, index * LANES)
    change = load(leap.extra_slope, at) * step
    if index >= leap.events:
        return fabs(change) * weight <= DISTANCE_DRIFT
    curvature = fabs(load(leap.values, leap.output[index]) - load(leap.hazard, at) - 0.5 * change)
    is_straight = (curvature * weight <= TIME_CURVATURE) | (
        curvature <= TIME_CURVATURE * fabs(change)
    )
    # A rate that rises from zero has no relative change, so its first events are counted instead.
    events = fabs(change) * step * larger(load(leap.values, leap.source[index]), 1.0)
    return is_straight & ((fabs(change) * weight <= most) | (events <= most))
