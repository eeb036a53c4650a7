"""One call of the event loop, which is what a worker is sent."""

from __future__ import annotations

import ctypes
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices
from smp.errors import ModelError
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import parse
from smp.laws.base import Law
from smp.laws.text import build_law
from smp.simulation import codes
from smp.simulation.codes import Machine, Tables, Tally

_FIRST_BUFFER, _BUFFER = 128, 2048  # values drawn at once: few at first, since many runs are short
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
_CALLBACK_EVENTS = 1000  # what a value drawn singly in Python counts for in the budget


class Dependent(NamedTuple):
    """A law that Python must build anew for each draw."""

    text: str
    scope: Scope
    clocks: list[str]

    def given(self, lengths: Floats) -> Law:
        return build_law(
            parse(self.text),
            self.scope,
            self.text,
            lambda call: float(lengths[self.clocks.index(call.parts[0].text)]),
        )


class Job(NamedTuple):
    """One group's share of an experiment. It holds all that a worker needs."""

    tables: Tables
    arguments: Floats
    buffered: dict[int, Law | Dependent]
    seed: tuple[int, ...]
    mode: int
    replications: int
    event_limit: int
    length: float
    times: Floats | Law  # a law gives each replication its own time
    variant: int
    shape: tuple[int, int, int, int]  # bins, classes of state, counters, sums


class GroupRun(NamedTuple):
    tally: Tally
    registers: Indices
    clocks: Floats


def _refills(job: Job, machine: Machine, raised: list[BaseException]) -> Generator[int, int, None]:
    """Sent a clock whose law is sampled in Python, fills its buffer and yields how many it drew.

    Nothing may unwind through compiled code. A Ctrl-C that came while that code ran is raised as
    Python resumes, which for a generator is inside its `try`, and for a function is before it.
    """
    generators: dict[int, np.random.Generator] = {}
    sizes, size = dict.fromkeys(job.buffered, _FIRST_BUFFER), 0
    try:
        while True:
            clock = yield size
            law, size = job.buffered[clock], sizes[clock]
            sizes[clock] = min(4 * size, _BUFFER)
            if clock not in generators:
                generators[clock] = np.random.default_rng([*job.seed, clock + 1])
            if isinstance(law, Dependent):
                law, size = law.given(machine.clocks[codes.LAST]), 1
                machine.registers[codes.EVENT_LIMIT] -= _CALLBACK_EVENTS
            machine.buffers[machine.buffer_of[clock], :size] = law.sample(generators[clock], size)
    except GeneratorExit:
        return
    except BaseException as error:
        raised.append(error)
    machine.buffers[:, 0] = np.nan  # a length that stops the loop
    while True:
        yield 1


def _machine_for(job: Job) -> Machine:
    count, buffers = len(job.arguments), len(job.buffered)
    buffer_of = np.zeros(count, np.int64)
    buffer_of[list(job.buffered)] = np.arange(buffers)
    machine = Machine(
        registers=np.zeros(6, np.int64),
        clocks=np.zeros((codes.LATER_AGE + 1, count)),
        saved=np.zeros((codes.AGE + 1, count)),
        arguments=job.arguments.copy(),
        streams=np.zeros(count + 2, np.uint64),
        buffers=np.empty((buffers, _BUFFER)),
        buffer_of=buffer_of,
        buffered=np.zeros(buffers, np.int64),
        scratch=np.zeros((3, max(len(job.tables.program), len(job.tables.formulas)) + 1)),
        windows=np.ones(len(job.tables.arrow_span) * bool(len(job.tables.formulas))),
    )
    machine.registers[codes.EVENT_LIMIT] = job.event_limit
    return machine


def run_job(job: Job) -> GroupRun:
    from smp.simulation.loop import run

    bins, classes, counters, sums = job.shape
    time, visits, counts = (np.zeros((bins, width)) for width in (classes, classes, counters))
    tally = Tally(time, visits, counts, np.zeros(sums))
    machine, sequence = _machine_for(job), np.random.SeedSequence(job.seed)
    raised: list[BaseException] = []
    refills, seeds = _refills(job, machine, raised), sequence.generate_state(1, np.uint64)
    next(refills)
    setting = job.tables, machine, tally, _CALLBACK(refills.send), job.mode
    step = 2**16 if isinstance(job.times, Law) else job.replications
    rng = np.random.default_rng(sequence)
    for done in range(0, job.replications, step):
        some = min(step, job.replications - done)
        times = job.times.sample(rng, some) if isinstance(job.times, Law) else job.times
        if machine.registers[codes.STATUS] == codes.RUNNING:
            run(*setting, some, seeds, float(job.length), times, job.variant)
    if raised and not isinstance(raised[0], ModelError):
        raise raised[0]
    if job.mode != codes.PILOT:
        machine.registers[codes.EVENTS] += job.event_limit - machine.registers[codes.EVENT_LIMIT]
    return GroupRun(tally, machine.registers, machine.clocks)
