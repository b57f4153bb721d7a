"""The structs that Python passes to the kernels, the layout of a replicate, and status codes."""

from hivstoch.engine.kernels.primitives.structs import Floats, Ints, Struct, inlined

# A replicate is a column of `state`. These rows come first. From ENDED on come the time at which
# each monitored total was first zero, each trigger's last truth value, and the counts.
# SIMD lanes draw a step ahead, into EXP_DRAW and UNIFORM_DRAW. An EXP_DRAW of 0 asks for new draws.
CLOCK, EVENTS, STATUS, STOP, STREAM, EXP_DRAW, UNIFORM_DRAW, ENDED = 0, 1, 2, 3, 4, 8, 9, 10

# A replicate's STATUS. Python deals with everything from DUE up: a timed action is DUE, a condition
# has been TRIGGERED, or else something has gone wrong.
RUNNING, STOPPED, DUE, TRIGGERED = map(float, range(4))
BAD_RATE, ABOVE_CEILING, CANCELLED, OUT_OF_ROOM = map(float, range(4, 8))
PAUSED = -1.0  # not a status: a stepper has used its budget of steps

# A row of `formulas`: a shape of 0 is the product of three slots; any other is generated code,
# and the next entry says where its slots are listed in `operands`.
FORMULA_WIDTH = 4
# Two more shapes are for a result on the tape, and for its upper bound. Their rows go on with the
# number of that output, the slot of a count that multiplies it, and the output's own slot.
ON_TAPE, TAPE_BOUND = -1, -2


class Job(Struct):
    """A batch of replicates, the times to stop at, and the model's tables.

    A stop is an output time or the end of a time window. A list of lists is held as two arrays: the
    items of list j are x[x_from[j] : x_from[j + 1]].
    """

    model: int  # the address of the generated function
    stepper: int  # the address of the method's stepper kernel
    cancel: Ints  # set from outside, to stop soon
    ceiling: float  # a count above this is runaway growth

    count: int  # replicates
    stride: int  # the length of a row of `state`
    fields: int  # its rows
    height: int  # with those that follow for SIMD lanes: a time limit, then the own constants
    first_count: int  # the row of the first compartment
    compartments: int
    monitored: int
    triggers: int
    state: Floats
    rows: Floats  # output time, by row of `state` from `first_count` on, by replicate

    draws: int
    draw: Ints  # the one that each replicate has

    stops: int
    stop_row: Ints  # the row to record, or -1 at the end of a window
    # The next four have an entry for each stop, or if there are `own_stops`, each stop and draw.
    own_stops: int
    stop_limit: Floats  # events up to this time happen before the stop
    stop_restart: Floats  # at the end of a window: when the next one opens
    stop_window: Ints
    stop_acts: Ints  # whether an action is then due

    constant_count: int
    constant_step: int  # from one window's constants to the next
    constants: Floats  # window by constant
    owns: int  # the constants that differ between draws
    own_index: Ints  # which those are
    own_constants: Floats  # window by own constant by draw

    # For SIMD lanes
    group: Floats  # room to pack unfinished replicates into one group of lanes
    queue: Ints  # the columns that have not reached the stop
    writes_rows: int  # whether the stepper does, and so can run through many stops at a time
    stretch: Ints  # the first and last of the stops that the stepper is running through
    row_limit: Floats  # `stop_limit` of the first draw, as all share the rows; then LANES spare
    written: Ints  # for each row and LANES columns: a bitmap of those that wrote it
    lane_column: Ints  # the replicate in each lane
    lane_work: Floats

    # For one replicate at a time
    first_column: int
    column: Ints  # the replicate being simulated
    slots: Floats  # its column of `state`, then running totals, then the window's constants
    first_total: int
    first_constant: int
    totals: int
    member_from: Ints
    member: Ints  # the slots that make up each running total
    first_monitored: int  # the formula of the first monitored total
    first_threshold: int  # the slot of its lower threshold; upper and lower then alternate
    events: int
    formulas: Ints  # propensity bounds, propensities, triggers, monitored totals
    operands: Ints
    timed: Ints  # for each event: 0 if free of time, 1 if not, 2 if it may pulse
    changed_slot_from: Ints
    changed_slot: Ints  # for each event: the slots that it changes
    stoichiometry: Floats  # the change in each of those slots
    is_thinned: Ints  # for each event: whether it is proposed at a bound on its propensity

    # A leaf of the propensity tree is one event, or several that are multiples of one count.
    leaves: int
    leaf_from: Ints
    leaf: Ints  # events
    leaf_count: Ints  # the slot of that count, or -1
    per_head: Floats  # beside `leaf`: the cumulative sum of those multiples
    dependent_from: Ints
    dependent: Ints  # the dependency graph: the leaves whose propensity each event alters
    propensities: Floats  # of the leaves
    levels: int
    level_from: Ints
    tree: Floats  # partial sums of the propensities
    since_rebuild: Floats  # the steps since `tree` was rebuilt, and its highest total in them
    suffix_mask: Floats  # LANES zeros, then LANES ones

    # For rates that read many counts, such as forces of infection. The tape shares `slots`.
    tape: int  # the address of a Tape, or 0
    tape_kernel: int
    tape_task: Ints
    low: Floats  # for each slot: the range within which the bounds on those rates hold
    high: Floats
    is_ranged: Ints
    margins: Floats  # the ranges' relative width, and the proposals rejected since they were set
    patience: float  # the rejections that cost as much as new bounds

    # For tau-leaping
    leap: int  # the address of a Leap

    # For agents
    agents: int  # the address of a Population


@inlined
def stop_at(job: Job, stop: int, column: int) -> int:
    """Return where a replicate's entry for a stop is."""
    return stop * job.draws + job.draw[column] if job.own_stops else stop


@inlined
def own_constant(job: Job, window: int, k: int, column: int) -> float:
    return job.own_constants[(window * job.owns + k) * job.draws + job.draw[column]]


class Uniforms(Struct):
    """A request for one uniform draw from each of `count` streams."""

    count: int
    streams: Floats  # four words each
    values: Floats
