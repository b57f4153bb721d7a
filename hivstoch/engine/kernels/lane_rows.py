"""Lets each lane of the direct method write its own output rows, so that none waits at a row.

A *stretch* is the stops up to the end of a time window. All but the last of them are rows.
"""

from typing import Any

from hivstoch.engine.kernels.job import STOP, Job
from hivstoch.engine.kernels.primitives.simd import LANES, filled, larger, load, lowest_bit, store
from hivstoch.engine.kernels.primitives.structs import Floats, inlined, offset_by

# The rows of `job.lane_work`. From COUNTS on come the lanes' present counts.
NEXT_LIMIT, LAST_LIMIT, ARRIVAL, COUNTS = range(0, 4 * LANES, LANES)


@inlined
def _limit_at(job: Job, stop: int, lane: int) -> float:
    row_time = job.stop_limit[stop * job.draws if job.own_stops else stop]
    return row_time if stop < job.last_stop[0] else job.lane_work[LAST_LIMIT + lane]


@inlined
def first_limits(job: Job, state: Floats, stride: int, last_limit: Any) -> tuple[Any, Any]:
    """Return the time limit of each lane's next stop, and the latest limit in the stretch."""
    last, latest = job.last_stop[0], last_limit
    store(job.lane_work, LAST_LIMIT, last_limit)
    for lane in range(LANES):
        job.lane_work[NEXT_LIMIT + lane] = _limit_at(job, int(state[STOP * stride + lane]), lane)
    if last > 0 and job.stop_row[last - 1] >= 0:
        latest = larger(filled(_limit_at(job, last - 1, 0)), last_limit)
    return load(job.lane_work, NEXT_LIMIT), latest


@inlined
def pass_stops(job: Job, state: Floats, stride: int, lanes: int, arrival: Any, kept: int) -> int:
    """Write the rows that come before these lanes' next events, from `kept` rows of COUNTS.

    Return the lanes whose next event is beyond the stretch.
    """
    work, last, finished = job.lane_work, job.last_stop[0], 0
    store(work, ARRIVAL, arrival)
    while lanes:
        lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
        stop, time = int(state[STOP * stride + lane]), work[ARRIVAL + lane]
        while True:
            if stop >= last:
                finished |= 1 << lane
                break
            row = offset_by(
                job.rows, job.stop_row[stop] * kept * job.stride + job.lane_column[lane]
            )
            for k in range(kept):
                row[k * job.stride] = work[COUNTS + k * LANES + lane]
            stop += 1
            work[NEXT_LIMIT + lane] = limit = _limit_at(job, stop, lane)
            if time <= limit:
                break
        state[STOP * stride + lane] = stop
    return finished
