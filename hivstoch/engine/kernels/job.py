"""What the drivers are given: a batch of replicates, the stops to make, and the model's tables."""

from hivstoch.engine.kernels.primitives.structs import Floats, Ints, Struct

# A replicate is a column of `state`. These rows come first; then the time at which each watch was
# first zero, each trigger's last truth value, and the counts.
# Lanes draw a step ahead: WAIT and SHARE hold those draws, and a WAIT of 0 calls for new ones.
CLOCK, EVENTS, STATUS, STOP, STREAM, WAIT, SHARE, ENDED = 0, 1, 2, 3, 4, 8, 9, 10

# A replicate's STATUS. Python deals with everything from TRIGGERED up.
RUNNING, STOPPED, TRIGGERED, BAD_RATE, TOO_MANY, CANCELLED, CROWDED = map(float, range(7))
PAUSED = -1.0  # not a status: a mover has used its budget of steps

# A row of `formulas`: a shape of 0 is the product of three slots; any other is generated code,
# and the next entry says where its slots are listed in `operands`.
FORMULA_WIDTH = 4


class Job(Struct):
    """Lists of lists come as `x_from` and `x`: the items of j are x[x_from[j] : x_from[j + 1]]."""

    model: int  # the address of the generated function
    mover: int  # the address of the function that moves one replicate on; lanes have none
    cancel: Ints  # set from outside, to stop soon
    ceiling: float  # a count above this is runaway growth

    count: int  # replicates
    stride: int  # the length of a row of `state`
    fields: int  # its rows
    first_count: int  # the row of the first compartment
    compartments: int
    monitored: int
    triggers: int
    state: Floats
    rows: Floats  # output time, by row of `state` from `first_count` on, by replicate

    stops: int
    stop_limit: Floats  # events up to this time happen before the stop
    stop_restart: Floats  # at the end of a window: when the next one opens
    stop_row: Ints  # the row to record, or -1 at the end of a window
    stop_window: Ints
    constant_count: int
    constants: Floats  # window by constant

    # For lanes
    group: Floats  # room to gather stragglers
    queue: Ints

    # For one replicate at a time
    first_column: int
    column: Ints  # the replicate in hand
    slots: Floats  # its column of `state`, then running totals, then the window's constants
    first_total: int
    first_constant: int
    totals: int
    member_from: Ints
    member: Ints  # the slots that make up each running total
    first_watch: int  # the formula of the first watch's total
    first_bar: int  # the slot of the first watch's low bar; high and low then alternate
    events: int
    formulas: Ints  # each event's bound, then its rate, then the triggers, gaps and watches
    operands: Ints
    timed: Ints  # for each event, then each gap: 0 if steady, 1 if timed, 2 if it may pulse
    change_from: Ints
    change: Ints  # slots
    change_by: Floats
    dependent_from: Ints
    dependent: Ints  # the events whose rate an event alters
    rates: Floats
    levels: int
    level_from: Ints
    tree: Floats
    upkeep: Floats  # the steps since `tree` was summed afresh, and its highest total since then
    ramp: Floats  # LANES zeros, then LANES ones

    # For leaps
    gaps: int
    gap_from: Ints
    gap: Ints  # like `dependent`, but with the gaps too, which are numbered after the events
    matters: Ints  # for each slot: whether a small count there calls for exact steps
    work: Floats

    # For agents
    agents: int  # the address of a Population


class Draws(Struct):
    """A request for one uniform draw from each of `count` streams."""

    count: int
    streams: Floats  # four words each
    values: Floats
