"""The exact method with individuals: each person is in a compartment, and may be due to leave it.

Events with a rate are drawn as for counts, and take someone at random. A wait is drawn when a
person enters, and the soonest of their waits goes into a queue; it lapses if they leave first.
"""

import math

from numba import types

from hivstoch.engine.kernels.draws import draw, minus_log
from hivstoch.engine.kernels.job import BAD_RATE, CLOCK, CROWDED, PAUSED, RUNNING, STREAM, Job
from hivstoch.engine.kernels.memory import beyond, compiled, inlined
from hivstoch.engine.kernels.people import (
    ACTION,
    FIRST_DUE,
    NOWHERE,
    QUEUED,
    START,
    Population,
    anyone,
    has_room,
    infector_of,
    population_at,
    relocate,
    reset,
)
from hivstoch.engine.kernels.serial import NEW_STATE, SAME
from hivstoch.engine.kernels.sparse import FAULTY, NOTHING, fire, refresh, thinned
from hivstoch.engine.kernels.tables import choose, limits, total_rate

SIGNATURE = types.float64(Job.numba_type, types.float64, types.int64)


def entry(job: Job, limit: float, news: int) -> float:
    people = population_at(job.agents)
    status = _reconcile(job, people) if news == NEW_STATE else RUNNING
    if news != SAME and status == RUNNING:
        status = refresh(job)
    while status == RUNNING:
        status = _steps(job, people, limit)
        if status != PAUSED:
            break
        status = limits(job)
    return status


@compiled
def _reconcile(job: Job, people: Population) -> float:
    """Make the people match the counts: at the start, and after actions.

    Those whom an action takes from one compartment are the first to fill another.
    """
    counts, cause = beyond(job.slots, job.first_count), ACTION
    if people.tally[START] != job.column[0]:
        reset(job, people)
        cause = START
    source = 0
    for target in range(job.compartments + 1):
        is_exit = target == job.compartments
        while is_exit or people.size[target] < counts[target]:
            while source < job.compartments and people.size[source] <= counts[source]:
                source += 1
            if is_exit and source == job.compartments:
                break
            if not has_room(job, people, NOWHERE if is_exit else target):
                return CROWDED
            origin = source if source < job.compartments else NOWHERE
            relocate(
                job,
                people,
                anyone(job, people, origin),
                origin,
                NOWHERE if is_exit else target,
                -1 - cause,
                -1,
            )
    return RUNNING


@inlined
def _steps(job: Job, people: Population, limit: float) -> float:
    slots, s = job.slots, beyond(job.slots, STREAM)
    for _ in range(1 << 15):
        wait, a, b, c, d = draw(s[0], s[1], s[2], s[3])
        arrival = slots[CLOCK] + minus_log(wait) / abs(total_rate(job))
        due = people.due[FIRST_DUE] if people.tally[QUEUED] else math.inf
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
