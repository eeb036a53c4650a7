"""Complete trajectories, step by step, as an event log would record them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices
from smp.errors import ModelError
from smp.simulation import codes
from smp.simulation.effort import Effort
from smp.simulation.experiments import Session
from smp.simulation.jobs import run_job
from smp.simulation.models.listed import ListedModel
from smp.statespace.graph import Chain

MOST_STEPS = 5_000_000
_USUAL_STEPS = 30
_PILOT_RUNS, _PILOT_STEPS = 21, 3000  # these steps include the idle loops of clocks


class Histories(NamedTuple):
    """A row for each entry to one of the user's states."""

    run: Indices
    time: Floats
    state: Indices
    event: Indices  # the transition or rule; -1 at the start of a run


def _steps(
    sim_model: ListedModel, seed: int | None, runs: int, until: float, most: int
) -> Histories:
    """Each run ends at `until`, or after `most` steps."""
    session = Session(sim_model, Effort(seed), None)
    job = session.job(codes.HISTORY, 1, codes.RECORDS + 2 * MOST_STEPS)
    result = run_job(job._replace(replications=runs, length=until, times=np.full(1, most, float)))
    sim_model.raise_if_error(result)
    if result.registers[codes.STATUS] == codes.OUT_OF_EVENTS:
        raise ModelError(
            f"the log would have over {MOST_STEPS:,} steps; lower --units or --until, and check "
            "that time passes on every loop"
        )
    sums, graph = result.tally.sums, sim_model.graph
    time, step = sums[codes.RECORDS :][: 2 * int(sums[codes.RECORD_COUNT])].reshape(-1, 2).T
    is_start = step < 0
    state, event = (-1 - step).astype(int), np.full(len(step), -1)
    transitions = sim_model.order[step[~is_start].astype(int)]
    state[~is_start], event[~is_start] = graph.target[transitions], graph.event[transitions]
    run, kept = np.cumsum(is_start, dtype=int), is_start | (event >= 0)
    return Histories(run[kept], time[kept], graph.owner[state[kept]], event[kept])


def histories(
    chain: Chain, seed: int | None, runs: int, until: float | None
) -> tuple[Histories, float]:
    """The histories, and their end. By default that is after some dozens of steps."""
    sim_model = ListedModel(chain)
    if until is None:
        pilot = _steps(sim_model, seed, _PILOT_RUNS, np.inf, _PILOT_STEPS)
        runs_of = np.split(pilot.time, np.flatnonzero(np.diff(pilot.run)) + 1)
        ends = np.array([times[:_USUAL_STEPS][-1] for times in runs_of])
        until = float(f"{np.median(ends) or ends.max() or 1.0:.2g}")
    return _steps(sim_model, seed, runs, until, MOST_STEPS), until
