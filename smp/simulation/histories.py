"""Every step of some runs, as a log would hold them."""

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
_PILOT_RUNS, _PILOT_STEPS = 21, 3000  # which count the ticks of idle clocks too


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
    job = Session(sim_model, Effort(seed), None).job(codes.HISTORY, 1, 1 + 2 * MOST_STEPS)
    outcome = run_job(job._replace(replications=runs, length=until, times=np.array([1.0 * most])))
    sim_model.raise_if_error(outcome)
    if outcome.registers[codes.STATUS] == codes.OUT_OF_EVENTS:
        raise ModelError(
            f"the log would have over {MOST_STEPS:,} steps; lower --units or --until, and check "
            "that time passes on every loop"
        )
    sums, graph = outcome.tally.sums, sim_model.graph
    time, move = sums[1 : 1 + 2 * int(sums[0])].reshape(-1, 2).T
    is_start, number = move < 0, np.abs(move + 0.5).astype(int)
    state, event = number * is_start, np.full(len(move), -1)
    transitions = sim_model.order[number[~is_start]]
    state[~is_start], event[~is_start] = graph.target[transitions], graph.event[transitions]
    kept = is_start | (event >= 0)
    return Histories(
        np.cumsum(1 * is_start)[kept], time[kept], graph.owner[state[kept]], event[kept]
    )


def histories(
    chain: Chain, seed: int | None, runs: int, until: float | None
) -> tuple[Histories, float]:
    """With their end: by default, when a typical run has had some dozens of steps."""
    sim_model = ListedModel(chain)
    if until is None:
        pilot = _steps(sim_model, seed, _PILOT_RUNS, np.inf, _PILOT_STEPS)
        runs_of = np.split(pilot.time, np.flatnonzero(np.diff(pilot.run)) + 1)
        ends = np.array([times[:_USUAL_STEPS][-1] for times in runs_of])
        until = float(f"{np.median(ends) or ends.max() or 1.0:.2g}")
    return _steps(sim_model, seed, runs, until, MOST_STEPS), until
