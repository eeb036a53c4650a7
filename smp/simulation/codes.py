"""The numbering that the compiled event loop shares with the code that prepares its tables."""

from __future__ import annotations

from typing import NamedTuple

from smp.arrays import Floats, Indices, Mask

# Distributions that the loop samples for itself: the name and keywords of each, in the order of its
# code.
NATIVE = (
    ("deterministic", "value"),
    ("exponential", "rate"),
    ("exponential", "mean"),
    ("weibull", "shape", "scale"),
    ("gamma", "shape", "rate"),
    ("gamma", "shape", "scale"),
    ("erlang", "stages", "rate"),
    ("lognormal", "mu", "sigma"),
    ("lognormal", "mean", "sd"),
    ("inverse_gaussian", "mean", "shape"),
    ("uniform", "low", "high"),
    ("lomax", "shape", "scale"),
    ("geometric", "p"),
    ("discrete_weibull", "q", "shape"),
    ("downton", "given", "rate_x", "rate_y", "correlation"),
    ("loglogistic", "shape", "scale"),
    ("gompertz", "shape", "rate"),
    ("normal", "mean", "sd"),
)
(FIXED, EXP_RATE, EXP_MEAN, WEIBULL, GAMMA_RATE, GAMMA_SCALE, ERLANG, LOG_MU, LOG_MEAN) = range(9)
WALD, UNIFORM, LOMAX, GEOMETRIC, WHOLE_WEIBULL, DOWNTON = range(9, 15)
LOGLOGISTIC, GOMPERTZ, NORMAL, BUFFERED = range(15, 19)
# Those whose remaining time from any age has a formula.
INVERTIBLE = (
    "deterministic",
    "exponential",
    "geometric",
    "discrete_weibull",
    "weibull",
    "uniform",
    "lomax",
    "loglogistic",
    "gompertz",
)
SHIFT = 4  # the place of the shift among a distribution's arguments

# A dependent distribution's arguments, and formulas in ages, are worked out by a small stack
# machine.
OPERATIONS = (
    *("number", "read", "store", "if"),
    *("negate", "not", "exp", "log", "sqrt", "abs", "floor", "ceil"),
    *("+", "-", "*", "/", "power", "min", "max", "<", "<=", ">", ">=", "==", "!=", "and", "or"),
)
NUMBER, READ, STORE, SELECT, FIRST_UNARY, FIRST_BINARY = 0, 1, 2, 3, 4, 12

# Places in `Machine.registers`, and what its status may be.
# Those from STATE on belong to the path: the pending event is WINNER, RIVAL and MOVE.
EVENTS, EVENT_LIMIT, STATUS, CULPRIT, OTHER, STATE, WINNER, RIVAL, MOVE, SINCE_RESET = range(10)
REGISTERS = 10
RUNNING, OUT_OF_EVENTS, TIE, BAD_DISTRIBUTION, TIMELESS, BAD_RATE, BAD_SHARES, BAD_AGE, TOO_OLD = (
    range(9)
)
BAD_VALUE, TWO_SPEEDS, LOST_AGE = range(9, 12)

# The columns of a table of distributions. PROGRAM and TABLE are followed by the ends of those
# spans.
CODE, HAS_ATOMS, PROGRAM, TABLE, HAS_HAZARD, AGES, DISTRIBUTION_COLUMNS = 0, 1, 2, 4, 6, 7, 8

COUNTERS_PER_EVENT = 4  # whether a transition is a failure, and whether it leaves the up states

# Where states are not listed, STATE is the status, plus this until the passing states are left.
UNSETTLED = 3
HAS_FAILED, IS_DOWN = range(2)  # the first of `Readings.spans`; the averaged values follow
KEY_STEPS = 1024.0  # features of a state that differ by less than 1 in this many are alike

# The rows of `Machine.clocks`. What is LEFT is NaN until the clock first ages, and is then drawn.
# The last three are scratch: for ages that are about to hold, or the two ends of a range of them.
LEFT, LENGTH, LAST, AGE, SPEED, NEXT_AGE, LATER_AGE = range(7)

# The rows of `ChainTables.stops`.
NOWHERE, SETTLED, DECIDED, NOT_UP, IS_UP, IS_FAILED = range(6)

# What a call of the loop does.
PILOT, AVERAGES, FAILURES, CURVES, INTERVALS, LATE_INTERVALS, PERIODS, REWARDS, HISTORY = range(9)


class ChainTables(NamedTuple):
    """A chain for the loop. Transitions are sorted by state, with the exponential ones first."""

    transition_span: Indices  # (state, 3): its exponential transitions, then those whose rates vary
    slot_first: Indices  # a state's clocks are its slots
    # (slot, 5): the clock, its span of transitions, whether it can tie, and its shares vary.
    slots: Indices
    speeds: Floats  # of each slot
    transitions: Indices  # (transition, 4): target, counter, and its span in `renewed`
    renewed: (
        Indices  # (entry, 3): a clock that loses its age, and the span in `program` of its next
    )
    formulas: Indices  # (transition, 2): the span in `program` of its weight; empty if none varies
    weights: Floats
    cumulative: Floats  # (variant, transition); a variant is a choice of suspended clocks
    silent: Mask  # (variant, clock)
    stops: Mask  # (kind of stop, state)
    state_class: Indices
    starts: Indices
    start_cumulative: Floats
    distributions: Indices  # (clock, DISTRIBUTION_COLUMNS)
    hazards: Floats  # (2, point): ages, and cumulative hazards
    first_ages: Floats
    priority: Floats
    program: Floats  # (step, 2): operation, operand


class Readings(NamedTuple):
    """Numbered expressions of a state's variables."""

    program: Floats
    spans: Indices  # (expression, 2)
    features: Indices  # (feature, 2): an expression, and its factor in a state's key
    variables: Floats
    values: Floats  # those that are averaged: up, not up, and then the measures' own
    until: int  # the expression that says when a run has settled, or -1


class RuleTables(NamedTuple):
    """A rule model for the loop. Its variables follow its clocks, as columns of the same rows."""

    chain: ChainTables  # of one state; a transition's counter is its rule
    readings: Readings
    stops: Mask
    ranges: Floats  # (variable, 3): least, greatest, initial
    parts: Indices  # (transition, 4): the expressions of its guard, rate, share and speed, or -1
    update_first: Indices
    updates: Indices  # (update, 2): variable, expression
    reader_first: Indices
    readers: Indices  # by variable, the transitions whose parts read it
    keeps_age: Mask
    applies: Indices  # whether each transition's guard holds
    speeds: Floats  # of each transition; NaN if it is closed
    is_aged: Indices  # whether the last event gave each clock an age


class UnitTables(NamedTuple):
    """Units for the loop, numbered kind by kind. `walks/units.py` names the columns."""

    readings: Readings  # the variables are the numbers that work
    stops: Mask
    kinds: Indices
    standby: Floats
    crews: Indices
    rests: bool
    distributions: Indices
    hazards: Floats
    now: Floats  # (life or repair, kind)
    due: Floats  # (life or repair, unit)
    trees: Indices  # (life or repair, node)
    ages: Floats  # of each life, at the time `since`
    since: Floats
    links: Indices  # (unit, 4)
    lists: Indices  # (kind, then crew, 3)


AnyTables = ChainTables | RuleTables | UnitTables
# The arrays of each that change as the loop runs.
MOVING: dict[type, tuple[str, ...]] = {
    ChainTables: (),
    Readings: ("variables", "values"),
    RuleTables: ("applies", "speeds", "is_aged"),
    UnitTables: ("now", "due", "trees", "ages", "since", "links", "lists"),
}


class ImportanceFunction(NamedTuple):
    """How much each state and move matters to what is rare, with states in the order of keys."""

    keys: Indices
    levels: Floats
    first: Indices  # which, added to the register MOVE, gives a move's place among the gains
    gains: Floats  # the level as each move is made


class Machine(NamedTuple):
    """Everything that changes as the loop runs."""

    # All that belongs to a path is a view of these two, so that it can be saved and restored.
    reals: Floats
    wholes: Indices
    saved_reals: Floats  # (depth, place)
    saved_wholes: Indices
    frames: Floats  # (depth, 9): the rest of a path that waits for its branches
    chosen: Floats  # one random share, which goes with the pending event
    openings: Indices  # (opening, 2): a move, and its slot or unit
    chances: Floats
    totals: Floats
    registers: Indices
    clocks: Floats  # (row, clock)
    arguments: Floats  # (clock, 5)
    streams: Indices  # a random stream for each clock, then two more
    buffers: Floats
    buffer_of: Indices
    buffered: Indices  # how many values each buffer has left
    scratch: Floats  # two stacks, and then running totals of the weights that vary
    windows: (
        Floats  # for each state, the width of the first window over which its rates are bounded
    )


class Tally(NamedTuple):
    """What a run has seen, by bin."""

    time: Floats  # (bin, class of state)
    visits: Floats
    counts: Floats  # (bin, counter)
    sums: Floats
