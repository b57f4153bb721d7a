"""The individuals of one replicate: who is where, whose wait ends next, and a log of their moves.

A person is a seat number, reused once they have left; the log gives each a number for life. Who
is picked comes from a second stream, so that keeping the log changes nothing else.
"""

import math
from typing import Any

from numba.extending import intrinsic

from hivstoch.engine.kernels.job import CLOCK, STREAM, Job
from hivstoch.engine.kernels.primitives.samplers import uniform, waiting_time
from hivstoch.engine.kernels.primitives.simd import as_bits, from_bits
from hivstoch.engine.kernels.primitives.structs import (
    Floats,
    Ints,
    Struct,
    beyond,
    compiled,
    inlined,
)
from hivstoch.engine.kernels.propensity_tree import formula

NOWHERE = -1
FIRST_DUE = 1  # the root of the queue, a binary heap; 0 means "not queued"
# Entries of `tally`. START holds the column whose people these are. In the log, the event of
# someone placed at the start is -1 - START, and of someone moved by an action -1 - ACTION.
START, ACTION, QUEUED, SEATS, FREE, BORN, LOGGED, SHORT_OF, TRANSFERS, TALLIES = range(10)
TRANSFER_WIDTH = 4  # from, to, how many people, how many rows their action has
LOG_WIDTH = 8  # column, person, time, event, from, to, infector, the infector's compartment


class Population(Struct):
    tally: Ints
    stream: Floats  # for picking infectors

    origin: Ints  # for each event: the compartment that it takes one person from, or NOWHERE
    target: Ints
    wait_from: Ints
    wait: Ints  # for each compartment: the events that end a stay there after a wait
    family: Ints  # for each event: its wait's distribution
    shape: Floats
    scale: Floats
    source_from: Ints
    source: Ints  # for each event: the compartments whose people can have caused it, or NOWHERE
    first_force: int  # the formula of the first of those compartments' shares of the rate

    size: Ints  # for each compartment
    member_from: Ints  # where its room in `member` begins
    member: Ints  # seats
    seats: int
    place: Ints  # for each seat: where it is in `member`; for a free one, the next free seat
    number: Ints  # its person's number, if there is a log
    fate: Ints  # the event that their wait ends in, if there are waits
    rank: Ints  # where they are in the queue
    queue: Ints
    due: Floats
    time_rounding: float  # times that differ by less are one instant

    transfers: Ints  # the moves that actions have made in the counts but not yet among the people
    unpicked: Ints  # for each compartment, while an action's people are picked
    picked: Ints  # seats

    logged_columns: int
    log_room: int
    log: Floats


@intrinsic
def population_at(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return Population.numba_type(address), build


@inlined
def reset(job: Job, people: Population) -> None:
    people.tally[START], people.tally[FREE] = job.column[0], -1
    people.tally[QUEUED] = people.tally[SEATS] = people.tally[BORN] = 0
    people.tally[TRANSFERS] = 0
    for compartment in range(job.compartments):
        people.size[compartment] = 0
    for word in range(4):  # any fixed, thorough scramble of the replicate's own stream will do
        people.stream[word] = from_bits(as_bits(job.slots[STREAM + word]) * 0x2545F4914F6CDD1D)


@inlined
def has_room(job: Job, people: Population, target: int) -> bool:
    """Whether one more move fits. If not, SHORT_OF is the compartment, -1 for seats, -2 the log."""
    tally = people.tally
    if (
        target != NOWHERE
        and people.member_from[target] + people.size[target] == people.member_from[target + 1]
    ):
        tally[SHORT_OF] = target
    elif tally[FREE] < 0 and tally[SEATS] == people.seats:
        tally[SHORT_OF] = -1
    elif tally[LOGGED] == people.log_room and job.column[0] < people.logged_columns:
        tally[SHORT_OF] = -2
    else:
        return True
    return False


@inlined
def anyone(job: Job, people: Population, compartment: int) -> int:
    """The seat of someone in a compartment, or for NOWHERE, of a newcomer."""
    if compartment != NOWHERE:
        pick = int(uniform(beyond(job.slots, STREAM)) * people.size[compartment])
        has_waits = people.wait_from[compartment] < people.wait_from[compartment + 1]
        if not has_waits and job.column[0] >= people.logged_columns:
            pick = people.size[compartment] - 1  # nothing tells them apart, and the last is cached
        return people.member[people.member_from[compartment] + pick]
    seat = people.tally[FREE]
    if seat < 0:
        seat = people.tally[SEATS]
        people.tally[SEATS] += 1
    else:
        people.tally[FREE] = people.place[seat]
    if people.logged_columns:
        people.number[seat] = people.tally[BORN]
        people.tally[BORN] += 1
    return seat


@compiled
def infector_of(job: Job, people: Population, event: int) -> int:
    """Where in `member` the infector is: their compartment is drawn by its share of the rate."""
    first, last = people.source_from[event], people.source_from[event + 1]
    if first == last or job.column[0] >= people.logged_columns:
        return -1
    chosen, total = NOWHERE, 0.0
    for at in range(first, last):
        compartment, share = people.source[at], formula(job, people.first_force + at)
        if 0.0 < share < math.inf and (compartment == NOWHERE or people.size[compartment]):
            total += share
            chosen = compartment if uniform(people.stream) * total < share else chosen
    if chosen == NOWHERE:
        return -1
    return people.member_from[chosen] + int(uniform(people.stream) * people.size[chosen])


@compiled
def relocate(
    job: Job, people: Population, seat: int, origin: int, target: int, event: int, infector: int
) -> None:
    if job.column[0] < people.logged_columns:
        _log(job, people, seat, origin, target, event, infector)
    if origin != NOWHERE:
        people.size[origin] -= 1
        last = people.member[people.member_from[origin] + people.size[origin]]
        people.member[people.place[seat]], people.place[last] = last, people.place[seat]
        if people.wait_from[origin] < people.wait_from[origin + 1]:
            people.tally[QUEUED] -= 1
            end = FIRST_DUE + people.tally[QUEUED]
            if people.rank[seat] != end:
                _settle(people, people.rank[seat], people.queue[end], people.due[end])
    if target == NOWHERE:
        people.place[seat], people.tally[FREE] = people.tally[FREE], seat
        return
    people.place[seat] = people.member_from[target] + people.size[target]
    people.member[people.place[seat]] = seat
    people.size[target] += 1
    soonest = math.inf
    for at in range(people.wait_from[target], people.wait_from[target + 1]):
        exit_ = people.wait[at]
        stream = beyond(job.slots, STREAM)
        stay = waiting_time(stream, people.family[exit_], people.shape[exit_], people.scale[exit_])
        if stay < soonest or at == people.wait_from[target]:
            soonest, people.fate[seat] = stay, exit_
    if people.wait_from[target] < people.wait_from[target + 1]:
        people.tally[QUEUED] += 1
        _settle(people, people.tally[QUEUED], seat, job.slots[CLOCK] + soonest)


@inlined
def _settle(people: Population, rank: int, seat: int, due: float) -> None:
    """Put a seat into the hole at `rank`, and move it up or down the heap to where it belongs."""
    while True:
        other = rank >> 1
        if other < FIRST_DUE or people.due[other] <= due:
            other = 2 * rank
            if other < people.tally[QUEUED]:
                other += people.due[other + 1] < people.due[other]
            if other > people.tally[QUEUED] or people.due[other] >= due:
                break
        people.queue[rank], people.due[rank] = people.queue[other], people.due[other]
        people.rank[people.queue[rank]], rank = rank, other
    people.queue[rank], people.due[rank], people.rank[seat] = seat, due, rank


@inlined
def _log(
    job: Job, people: Population, seat: int, origin: int, target: int, event: int, infector: int
) -> None:
    row = beyond(people.log, LOG_WIDTH * people.tally[LOGGED])
    people.tally[LOGGED] += 1
    row[0], row[1], row[2], row[3] = job.column[0], people.number[seat], job.slots[CLOCK], event
    row[4], row[5], row[6], row[7] = origin, target, -1.0, -1.0
    if infector >= 0:
        row[6], row[7] = people.number[people.member[infector]], 0.0
        while people.member_from[int(row[7]) + 1] <= infector:
            row[7] += 1.0
