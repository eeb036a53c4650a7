"""One call of the event loop, which is what a worker is sent."""

from __future__ import annotations

import ctypes
from collections.abc import Generator, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Numbers
from smp.distributions.base import Distribution
from smp.distributions.text import build_distribution
from smp.errors import ModelError
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import parse
from smp.simulation import codes
from smp.simulation.codes import (
    AnyTables,
    ChainTables,
    ImportanceFunction,
    Machine,
    Readings,
    RuleTables,
    Tally,
    UnitTables,
)

_FIRST_BUFFER, _BUFFER = 128, 2048  # values drawn at once: few at first, since many runs are short
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
_DEEPEST, _MOST_SAVED = 2000, 50_000_000  # generations of branches, and numbers that they may hold
_CALLBACK_EVENTS = 1000  # what a value drawn singly in Python counts for in the budget


class Dependent(NamedTuple):
    """A distribution that Python must build anew for each draw."""

    text: str
    scope: Scope
    clocks: list[str]
    variables: Mapping[str, int]  # their places among the lengths

    def given(self, lengths: Floats) -> Distribution:
        return build_distribution(
            parse(self.text),
            {**self.scope, **{name: lengths[place] for name, place in self.variables.items()}},
            self.text,
            lambda call: float(lengths[self.clocks.index(call.parts[0].text)]),
        )


class Job(NamedTuple):
    """One group's share of an experiment. It holds all that a worker needs."""

    tables: AnyTables
    arguments: Floats
    buffered: dict[int, Distribution | Dependent]
    seed: tuple[int, ...]
    mode: int
    replications: int
    event_limit: int
    length: float
    times: Floats | Distribution  # a distribution gives each replication its own time
    variant: int
    shape: tuple[int, int, int, int]  # bins, classes of state, counters, sums
    importance: ImportanceFunction | None = None  # for runs that branch


class BatchResult(NamedTuple):
    tally: Tally
    registers: Indices
    clocks: Floats
    variables: Floats


def _refills(job: Job, machine: Machine, raised: list[BaseException]) -> Generator[int, int, None]:
    """Sent a clock whose distribution is sampled in Python, fills its buffer and yields how many it
    drew.

    Nothing may unwind through compiled code. A Ctrl-C that came while that code ran is raised as
    Python resumes, which for a generator is inside its `try`, and for a function is before it.
    """
    generators: dict[int, np.random.Generator] = {}
    sizes, size = dict.fromkeys(job.buffered, _FIRST_BUFFER), 0
    try:
        while True:
            clock = yield size
            distribution, size = job.buffered[clock], sizes[clock]
            sizes[clock] = min(4 * size, _BUFFER)
            if clock not in generators:
                generators[clock] = np.random.default_rng([*job.seed, clock + 1])
            if isinstance(distribution, Dependent):
                distribution, size = distribution.given(machine.clocks[codes.LAST]), 1
                machine.registers[codes.EVENT_LIMIT] -= _CALLBACK_EVENTS
            machine.buffers[machine.buffer_of[clock], :size] = distribution.sample(
                generators[clock], size
            )
    except GeneratorExit:
        return
    except BaseException as error:
        raised.append(error)
    machine.buffers[:, 0] = np.nan  # a length that stops the loop
    while True:
        yield 1


def _moving(tables: Any) -> Iterator[tuple[Any, str]]:
    """Each array of a world that a walk changes, as its holder and its name."""
    yield from ((tables, name) for name in codes.MOVING[type(tables)])
    if isinstance(tables, RuleTables):
        yield from ((tables.chain, name) for name in ("weights", "cumulative", "speeds"))
    if not isinstance(tables, ChainTables):
        yield from ((tables.readings, name) for name in codes.MOVING[Readings])


def _with_views(holder: Any, views: dict[tuple[int, str], Numbers]) -> Any:
    """A tuple of tables in which the moving arrays are replaced."""
    fields = {name: views.get((id(holder), name), own) for name, own in holder._asdict().items()}
    inner = {k: _with_views(v, views) for k, v in fields.items() if isinstance(v, tuple)}
    return type(holder)(**fields | inner)


def _machine_for(job: Job) -> tuple[AnyTables, Machine]:
    """A machine, and the job's world with moving parts of its own."""
    tables, count, buffers = job.tables, len(job.arguments), len(job.buffered)
    chain = tables.chain if isinstance(tables, RuleTables) else tables
    columns = 0 if isinstance(tables, UnitTables) else count + len(getattr(tables, "ranges", ()))
    parts = {(id(holder), name): getattr(holder, name) for holder, name in _moving(tables)}
    parts = {(0, "registers"): np.zeros(codes.REGISTERS, np.int64), **parts}
    parts |= {(0, "clocks"): np.zeros((codes.LATER_AGE + 1, columns)), (0, "chosen"): np.zeros(1)}
    stores, views = [], dict[tuple[int, str], Numbers]()
    for kind in (np.float64, np.int64):
        own = {key: array for key, array in parts.items() if array.dtype == kind}
        stores.append(np.concatenate([array.ravel() for array in own.values()]))
        pieces = np.split(stores[-1], np.cumsum([array.size for array in own.values()]))
        views |= {key: piece.reshape(own[key].shape) for key, piece in zip(own, pieces)}
    steps = 0 if isinstance(tables, ChainTables) else len(tables.readings.program)
    if isinstance(chain, UnitTables):
        moves, windows = len(chain.ages) + 2, 0
    else:
        steps = max(steps, len(chain.program), len(chain.formulas))
        moves, windows = (
            len(chain.transitions),
            len(chain.transition_span) * bool(len(chain.formulas)),
        )
    # Rows that are never written to cost no memory.
    depth = 1 if job.importance is None else min(_DEEPEST, _MOST_SAVED // sum(map(len, stores)) + 1)
    moves *= job.importance is not None
    buffer_of = np.zeros(count, np.int64)
    buffer_of[list(job.buffered)] = np.arange(buffers)
    machine = Machine(
        reals=stores[0],
        wholes=stores[1],
        saved_reals=np.empty((depth, len(stores[0]))),
        saved_wholes=np.empty((depth, len(stores[1])), np.int64),
        frames=np.empty((depth, 9)),
        chosen=views[0, "chosen"],
        openings=np.empty((moves, 2), np.int64),
        chances=np.empty(moves),
        totals=np.empty(moves),
        registers=views[0, "registers"],
        clocks=views[0, "clocks"],
        arguments=job.arguments.copy(),
        streams=np.zeros(count + 2, np.uint64),
        buffers=np.empty((buffers, _BUFFER)),
        buffer_of=buffer_of,
        buffered=np.zeros(buffers, np.int64),
        scratch=np.zeros((3, steps + 1)),
        windows=np.ones(windows),
    )
    machine.registers[codes.EVENT_LIMIT] = job.event_limit
    return _with_views(tables, views), machine


def run_job(job: Job) -> BatchResult:
    from smp.simulation.loop import run
    from smp.simulation.rare.loop import run_splitting

    bins, classes, counters, sums = job.shape
    time, visits, counts = (np.zeros((bins, width)) for width in (classes, classes, counters))
    tally = Tally(time, visits, counts, np.zeros(sums))
    (tables, machine), sequence = _machine_for(job), np.random.SeedSequence(job.seed)
    raised: list[BaseException] = []
    refills, seeds = _refills(job, machine, raised), sequence.generate_state(1, np.uint64)
    next(refills)
    setting = tables, machine, tally, _CALLBACK(refills.send), job.mode
    step = 2**16 if isinstance(job.times, Distribution) else job.replications
    rng = np.random.default_rng(sequence)
    for done in range(0, job.replications, step):
        some = min(step, job.replications - done)
        times = job.times.sample(rng, some) if isinstance(job.times, Distribution) else job.times
        if job.importance is not None:
            run_splitting(*setting, some, seeds, float(job.length), times.copy(), job.importance)
        elif machine.registers[codes.STATUS] == codes.RUNNING:
            run(*setting, some, seeds, float(job.length), times, job.variant)
    refills.close()  # or it would keep the machine alive until the next collection
    if raised and not isinstance(raised[0], ModelError):
        raise raised[0]
    if job.mode != codes.PILOT:
        machine.registers[codes.EVENTS] += job.event_limit - machine.registers[codes.EVENT_LIMIT]
    variables = np.zeros(0) if isinstance(tables, ChainTables) else tables.readings.variables.copy()
    return BatchResult(tally, machine.registers.copy(), machine.clocks.copy(), variables)
