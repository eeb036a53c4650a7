"""One call of the event loop, which is what a worker is sent."""

from __future__ import annotations

import ctypes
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
    lengths: Floats  # each clock's last length


class _Refill:
    """Fills the buffer of a clock whose law is sampled in Python, when the loop calls for it."""

    def __init__(self, job: Job, machine: Machine) -> None:
        self.job, self.machine = job, machine
        self.generators: dict[int, np.random.Generator] = {}
        self.sizes = dict.fromkeys(job.buffered, _FIRST_BUFFER)
        self.raised: list[BaseException] = []

    def __call__(self, clock: int) -> int:
        law, machine, size = self.job.buffered[clock], self.machine, self.sizes[clock]
        self.sizes[clock] = min(4 * size, _BUFFER)
        if clock not in self.generators:
            self.generators[clock] = np.random.default_rng([*self.job.seed, clock + 1])
        buffer = machine.buffers[machine.buffer_of[clock]]
        try:
            if isinstance(law, Dependent):
                law, size = law.given(machine.clocks[2]), 1
                machine.registers[codes.EVENT_LIMIT] -= _CALLBACK_EVENTS
            buffer[:size] = law.sample(self.generators[clock], size)
        except BaseException as error:  # nothing may unwind through compiled code
            self.raised.append(error)
            buffer[0], size = np.nan, 1
        return size


def _machine_for(job: Job) -> Machine:
    count, buffers = len(job.arguments), len(job.buffered)
    buffer_of = np.zeros(count, np.int64)
    buffer_of[list(job.buffered)] = np.arange(buffers)
    machine = Machine(
        registers=np.zeros(6, np.int64),
        clocks=np.zeros((3, count)),
        saved=np.zeros((3, count)),
        arguments=job.arguments.copy(),
        streams=np.zeros(count + 2, np.uint64),
        buffers=np.empty((buffers, _BUFFER)),
        buffer_of=buffer_of,
        buffered=np.zeros(buffers, np.int64),
        stack=np.zeros(len(job.tables.program) + 1),
    )
    machine.registers[codes.EVENT_LIMIT] = job.event_limit
    return machine


def run_job(job: Job) -> GroupRun:
    from smp.simulation.loop import run

    bins, classes, counters, sums = job.shape
    time, visits, counts = (np.zeros((bins, width)) for width in (classes, classes, counters))
    tally = Tally(time, visits, counts, np.zeros(sums))
    machine, sequence = _machine_for(job), np.random.SeedSequence(job.seed)
    refill, seeds = _Refill(job, machine), sequence.generate_state(1, np.uint64)
    setting = job.tables, machine, tally, _CALLBACK(refill), job.mode
    step = 2**16 if isinstance(job.times, Law) else job.replications
    rng = np.random.default_rng(sequence)
    for done in range(0, job.replications, step):
        some = min(step, job.replications - done)
        times = job.times.sample(rng, some) if isinstance(job.times, Law) else job.times
        if machine.registers[codes.STATUS] == codes.RUNNING:
            run(*setting, some, seeds, float(job.length), times, job.variant)
    if refill.raised and not isinstance(refill.raised[0], ModelError):
        raise refill.raised[0]
    if job.mode != codes.PILOT:
        machine.registers[codes.EVENTS] += job.event_limit - machine.registers[codes.EVENT_LIMIT]
    return GroupRun(tally, machine.registers, machine.clocks[2])
