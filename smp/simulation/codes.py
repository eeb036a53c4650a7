"""The numbering that the compiled event loop shares with the code that prepares its tables."""

from __future__ import annotations

from typing import NamedTuple

from smp.arrays import Floats, Indices, Mask

# Laws that the loop samples for itself: the name and keywords of each, in the order of its code.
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
    "weibull",
    "uniform",
    "lomax",
    "loglogistic",
    "gompertz",
)
SHIFT = 4  # the place of the shift among a law's arguments

# A dependent law's arguments, and formulas in ages, are worked out by a small stack machine.
OPERATIONS = (
    *("number", "read", "store", "if"),
    *("negate", "not", "exp", "log", "sqrt", "abs", "floor", "ceil"),
    *("+", "-", "*", "/", "power", "min", "max", "<", "<=", ">", ">=", "==", "!=", "and", "or"),
)
NUMBER, READ, STORE, SELECT, FIRST_UNARY, FIRST_BINARY = 0, 1, 2, 3, 4, 12

# Places in `Machine.registers`, and what its status may be.
STATE, EVENTS, EVENT_LIMIT, STATUS, CULPRIT, OTHER = range(6)
RUNNING, SPENT, TIE, BAD_LAW, TIMELESS, BAD_RATE, BAD_SHARES, BAD_AGE, TOO_OLD = range(9)

# The rows of `Machine.clocks`. What is LEFT is NaN until the clock first ages, and is then drawn.
# The last three are scratch: for ages that are about to hold, or the two ends of a range of them.
LEFT, LENGTH, LAST, AGE, SPEED, NEXT_AGE, LATER_AGE = range(7)

# The rows of `Tables.stops`.
NOWHERE, SETTLED, DECIDED, NOT_UP, IS_UP, IS_FAILED = range(6)

# What a call of the loop does.
PILOT, AVERAGES, FAILURES, CURVES, INTERVALS, LATE_INTERVALS, PERIODS = range(7)


class Tables(NamedTuple):
    """A chain for the loop. Arrows are sorted by state, with the exponential ones first."""

    arrow_span: Indices  # (state, 3): its exponential arrows, then those whose rates vary
    slot_first: Indices  # a state's clocks are its slots
    slots: (
        Indices  # (slot, 5): the clock, its span of arrows, whether it can tie, and its shares vary
    )
    speeds: Floats  # of each slot
    arrows: Indices  # (arrow, 4): target, counter, and its span in `renewed`
    renewed: (
        Indices  # (entry, 3): a clock that loses its age, and the span in `program` of its next
    )
    formulas: Indices  # (arrow, 2): the span in `program` of its weight; empty if none varies
    cumulative: Floats  # (variant, arrow); a variant is a choice of suspended clocks
    silent: Mask  # (variant, clock)
    stops: Mask  # (kind of stop, state)
    state_class: Indices
    starts: Indices
    start_cumulative: Floats
    laws: Indices  # (clock, 6): code, whether it has atoms, its spans in `program` and `hazards`
    hazards: Floats  # (2, point): ages, and cumulative hazards
    first_ages: Floats
    priority: Floats
    program: Floats  # (step, 2): operation, operand


class Machine(NamedTuple):
    """Everything that changes as the loop runs."""

    registers: Indices
    clocks: Floats  # (row, clock)
    saved: Floats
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
