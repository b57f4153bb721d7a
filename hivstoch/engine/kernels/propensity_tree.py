"""One replicate's state under the model's tables: rates, events, watches and a tree of sums.

The tree has LANES children to a node and holds running sums, so one vector comparison finds a
child and one vector addition updates a node. Updates leave rounding behind; `maintain` sums
afresh long before that could matter.
"""

import math

from hivstoch.engine.kernels.job import (
    BAD_RATE,
    CANCELLED,
    CLOCK,
    ENDED,
    FORMULA_WIDTH,
    RUNNING,
    STOPPED,
    TOO_MANY,
    TRIGGERED,
    Job,
)
from hivstoch.engine.kernels.primitives.simd import LANES, bitmap, fma, load, ones, store, where
from hivstoch.engine.kernels.primitives.structs import beyond, compiled, inlined, invoke, peek

_BITS = LANES.bit_length() - 1


@inlined
def formula(job: Job, index: int) -> float:
    row, slots = beyond(job.formulas, index * FORMULA_WIDTH), job.slots
    if row[0] == 0:
        return slots[row[1]] * slots[row[2]] * slots[row[3]]
    return invoke(job.model, (row[0], slots, beyond(job.operands, row[1])))


@inlined
def is_rate(value: float) -> bool:
    return (value >= 0.0) & (value < math.inf)


@inlined
def apply(job: Job, event: int, times: float) -> None:
    for at in range(job.change_from[event], job.change_from[event + 1]):
        job.slots[job.change[at]] += times * job.change_by[at]


@inlined
def attention(job: Job) -> float:
    """Note each watch's first time at zero. Gives STOPPED, TRIGGERED or RUNNING."""
    slots, status = job.slots, RUNNING
    for watch in range(job.monitored):
        people = formula(job, job.first_watch + watch)
        thresholds = beyond(slots, job.first_bar + 2 * watch)
        if people <= 0.0:
            slots[ENDED + watch] = min(slots[ENDED + watch], slots[CLOCK])
        if (people <= thresholds[0]) | (people >= thresholds[1]):
            status = STOPPED
    for trigger in range(job.triggers if status == RUNNING else 0):
        if formula(job, 2 * job.events + trigger) != slots[ENDED + job.monitored + trigger]:
            status = TRIGGERED
    return status


@compiled
def limits(job: Job) -> float:
    """CANCELLED, TOO_MANY or RUNNING."""
    for slot in range(job.first_count, job.first_count + job.compartments):
        if job.slots[slot] > job.ceiling:
            return TOO_MANY
    return CANCELLED if peek(job.cancel) else RUNNING


@inlined
def total_rate(job: Job) -> float:
    return job.tree[job.level_from[job.levels - 1] + LANES - 1]


@compiled
def rebuild(job: Job) -> float:
    """Work out every rate, or its bound if it changes with time, and sum the tree afresh."""
    sound = True
    for event in range(job.events):
        job.rates[event] = formula(job, event)
        sound &= is_rate(job.rates[event])
        if job.timed[event]:
            sound &= is_rate(formula(job, job.events + event))
    below, step, size = job.rates, 1, job.events
    for level in range(job.levels):
        sums, running = beyond(job.tree, job.level_from[level]), 0.0
        for at in range(job.level_from[level + 1] - job.level_from[level]):
            running = (running if at % LANES else 0.0) + (below[at * step] if at < size else 0.0)
            sums[at] = running
        below, step, size = beyond(sums, LANES - 1), LANES, (size + LANES - 1) // LANES
    job.upkeep[0], job.upkeep[1] = 0.0, total_rate(job)
    return RUNNING if sound and is_rate(total_rate(job)) else BAD_RATE


@inlined
def maintain(job: Job) -> float:
    """After an event: sum afresh if many have passed, or if the total has fallen far."""
    job.upkeep[0] += 1.0
    job.upkeep[1] = max(job.upkeep[1], total_rate(job))
    if job.upkeep[0] < 4096 + 64 * job.events and total_rate(job) >= 1e-3 * job.upkeep[1]:
        return RUNNING
    return max(rebuild(job), limits(job))


@inlined
def update_rates(job: Job, event: int) -> bool:
    """Bring the tree up to date after `event`. False if a rate is not a rate."""
    sound, root, leaf = True, job.level_from[job.levels - 1], job.levels > 1
    top = load(job.tree, root)
    for at in range(job.dependent_from[event], job.dependent_from[event + 1]):
        index = job.dependent[at]
        rate = formula(job, index)
        sound &= is_rate(rate)
        change = rate - job.rates[index]
        job.rates[index] = rate
        if leaf:  # by itself, since few models have a level between this one and the root
            _raise(job, 0, index, change)
            index >>= _BITS
            for level in range(1, job.levels - 1):
                _raise(job, job.level_from[level], index, change)
                index >>= _BITS
        top = fma(load(job.ramp, LANES - index), change, top)
    store(job.tree, root, top)
    return sound


@inlined
def _raise(job: Job, level_start: int, index: int, change: float) -> None:
    node, later = level_start + (index & -LANES), load(job.ramp, LANES - (index & (LANES - 1)))
    store(job.tree, node, fma(later, change, load(job.tree, node)))


@inlined
def choose(job: Job, share: float) -> int:
    """The event at `share` of the way through the total rate, or -1 if rounding points at none."""
    pick, index = share * total_rate(job), 0
    for level in range(job.levels - 1, -1, -1):
        node = job.level_from[level] + index * LANES
        if node >= job.level_from[level + 1]:
            return -1
        passed = ones(bitmap(load(job.tree, node) <= pick))
        if passed == LANES:
            return -1
        pick -= where(passed > 0, job.tree[node + passed - (passed > 0)], 0.0)
        index = index * LANES + passed
    return index if index < job.events and job.rates[index] > 0.0 else -1
