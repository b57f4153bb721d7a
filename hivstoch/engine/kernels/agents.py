"""The exact method with individuals: each person is in a compartment, and may be due to leave it.

Events with a rate are drawn as for counts, and take someone at random. A wait is drawn when a
person enters, and the soonest of their waits goes into a queue; it lapses if they leave first.
"""

import math

from numba import types

from hivstoch.engine.kernels.direct_method import FAULTY, NOTHING, fire, refresh, thinned
from hivstoch.engine.kernels.job import BAD_RATE, CLOCK, CROWDED, PAUSED, RUNNING, STOP, STREAM, Job
from hivstoch.engine.kernels.population import (
    ACTION,
    FIRST_DUE,
    NOWHERE,
    QUEUED,
    START,
    TRANSFER_WIDTH,
    TRANSFERS,
    Population,
    anyone,
    has_room,
    infector_of,
    population_at,
    relocate,
    reset,
)
from hivstoch.engine.kernels.primitives.rng import draw, minus_log
from hivstoch.engine.kernels.primitives.samplers import uniform
from hivstoch.engine.kernels.primitives.structs import beyond, compiled, inlined
from hivstoch.engine.kernels.propensity_tree import choose, limits, total_rate
from hivstoch.engine.kernels.scalar_driver import NEW_STATE, SAME

SIGNATURE = types.float64(Job.numba_type, types.float64, types.int64)


def entry(job: Job, limit: float, news: int) -> float:
    people = population_at(job.agents)
    status = RUNNING
    if news == NEW_STATE:
        is_new = people.tally[START] != job.column[0]
        status = _populate(job, people) if is_new else _transfer(job, people)
    if news != SAME and status == RUNNING:
        status = refresh(job)
    while status == RUNNING:
        status = _steps(job, people, limit)
        if status != PAUSED:
            break
        status = limits(job)
    return status


@compiled
def _populate(job: Job, people: Population) -> float:
    """Make a person for each one that the counts hold at the start."""
    reset(job, people)
    for target in range(job.compartments):
        while people.size[target] < job.slots[job.first_count + target]:
            if not has_room(job, people, target):
                return CROWDED
            relocate(job, people, anyone(job, people, NOWHERE), NOWHERE, target, -1 - START, -1)
    return RUNNING


@compiled
def _transfer(job: Job, people: Population) -> float:
    """Move the people whom actions have moved in the counts, one action after another.

    All of an action's people are picked before any moves, so that it moves no one twice.
    """
    first = 0
    while first < people.tally[TRANSFERS]:
        last = first + people.transfers[TRANSFER_WIDTH * first + 3]
        _pick(job, people, first, last)
        picked = 0
        for index in range(first, last):
            row = beyond(people.transfers, TRANSFER_WIDTH * index)
            for _ in range(row[2]):
                if not has_room(job, people, row[1]):
                    return CROWDED
                seat = anyone(job, people, NOWHERE) if row[0] == NOWHERE else people.picked[picked]
                picked += row[0] != NOWHERE
                relocate(job, people, seat, row[0], row[1], -1 - ACTION, -1)
        first = last
    people.tally[TRANSFERS] = 0
    return RUNNING


@inlined
def _pick(job: Job, people: Population, first: int, last: int) -> None:
    """Draw the people of some transfers without replacement, by a partial Fisher-Yates shuffle."""
    picked = 0
    for compartment in range(job.compartments):
        people.unpicked[compartment] = people.size[compartment]
    for index in range(first, last):
        row = beyond(people.transfers, TRANSFER_WIDTH * index)
        for _ in range(0 if row[0] == NOWHERE else row[2]):
            begin, left = people.member_from[row[0]], people.unpicked[row[0]]
            at, end = begin + int(uniform(beyond(job.slots, STREAM)) * left), begin + left - 1
            seat, other = people.member[at], people.member[end]
            people.member[at], people.place[other] = other, at
            people.member[end], people.place[seat] = seat, end
            people.unpicked[row[0]], people.picked[picked] = left - 1, seat
            picked += 1


@inlined
def _steps(job: Job, people: Population, limit: float) -> float:
    slots, s = job.slots, beyond(job.slots, STREAM)
    # A wait that misses a stop only by rounding ends before a row, but after an action.
    is_row = job.stop_row[int(slots[STOP])] >= 0
    latest = limit + (people.time_rounding if is_row else -people.time_rounding)
    for _ in range(1 << 15):
        wait, a, b, c, d = draw(s[0], s[1], s[2], s[3])
        arrival = slots[CLOCK] + minus_log(wait) / abs(total_rate(job))
        due = people.due[FIRST_DUE] if people.tally[QUEUED] else math.inf
        due = max(min(due, limit), slots[CLOCK]) if due <= latest else math.inf
        if not min(arrival, due) <= limit:
            return RUNNING
        share, s[0], s[1], s[2], s[3] = draw(a, b, c, d)
        if due <= arrival:
            slots[CLOCK], person = due, people.queue[FIRST_DUE]
            event = people.fate[person]
        else:
            slots[CLOCK], person = arrival, -1
            event = thinned(job, choose(job, share))
        if event == FAULTY:
            return BAD_RATE
        if event == NOTHING:
            continue
        origin, target = people.origin[event], people.target[event]
        if not has_room(job, people, target):
            return CROWDED
        if origin != target:
            person = person if person >= 0 else anyone(job, people, origin)
            relocate(job, people, person, origin, target, event, infector_of(job, people, event))
        status = fire(job, event)
        if status != RUNNING:
            return status
    return PAUSED
