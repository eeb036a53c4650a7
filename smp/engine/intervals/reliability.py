"""Interval reliability: the chance of being up throughout an interval (Barlow and Proschan, 1965).

A distant or exponential start weights periods by their long-run or discounted rates. Any other
start goes through the renewal equation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smp.arrays import Floats
from smp.distributions.base import Distribution
from smp.engine.batch import Batch
from smp.engine.intervals.integrals import StayIntegrals
from smp.engine.intervals.residual import ResidualSurvival, suspended
from smp.engine.kernel.means import kernel_of
from smp.engine.kernel.mesh import Mesh, first_mesh
from smp.engine.kernel.quadrature import Period
from smp.engine.kernel.trace import Extra, Trace
from smp.engine.steady_state.renewal_reward import SteadyStateSolution
from smp.engine.transient.kernels import Reading
from smp.engine.transient.piecewise import tabulate
from smp.engine.transient.solution import TransientSolution, from_initial, sums_of, time_in
from smp.errors import NotExactError
from smp.linalg.limits import limit
from smp.model.parts import UP
from smp.model.queries import IntervalReliability
from smp.rounding import SHORTEST
from smp.statespace.graph import Chain

_FINEST_CURVE = 2e-8  # relative; tabulating asks for no more of a point on a curve
_LATE_START = 1e-10  # the chance of a start so late that it is left out, and added to the error
_OVER_STARTS = 3e-8  # the error allowed in averaging over a random start


def interval_reliability(
    chain: Chain, interval: IntervalReliability, run: SteadyStateSolution, member: int
) -> tuple[float, float]:
    """The value and its error; `chain` is this member of the batch that `run` solved."""
    up, start = chain.graph.status == UP, interval.start
    stays = StayIntegrals(
        chain, ResidualSurvival(suspended(chain, interval.suspended), up, interval.length)
    )
    if start is None:
        if up[run.kernel.endless[1]].any():
            raise NotExactError(
                "an up state has stays with no finite mean, so no interval begins at a typical age"
            )
        value, error = _at_pace(stays, run.pace[member], None)
        error += value * float(run.error[member])
    elif not isinstance(start, Distribution):
        value, error = (
            float(part[0]) for part in _curve(stays, start)[0](np.array([start]), np.zeros(1))
        )
    elif rate := start.rate():
        pace, relative = _discounted_pace(Batch([chain], run.batch.options), rate)
        value, error = _at_pace(stays, pace, rate)
        error += value * relative
    else:
        value, error = _at_random(stays, start)
    return min(max(value, 0.0), 1.0), error


def _at_pace(stays: StayIntegrals, pace: Floats, discount: float | None) -> tuple[float, float]:
    """The interval begins at a random instant of periods that begin at these rates."""
    graph, starts, length = stays.graph, stays.structure.starts, np.array([stays.residual.longest])
    # A memoryless state has no age, and its pace is its probability.
    shares = np.zeros((1, graph.size))
    shares[0, starts] = pace if graph.is_markov else pace * (graph.levels[0][starts] == 0)
    found = np.array(stays.residual.from_regenerations(shares, length))[..., 0]
    if not graph.is_markov:
        found += stays.over_periods(pace, length, stays.while_in, discount)
    return float(found[0, 0]), float(found[1, 0])


def _discounted_pace(batch: Batch, rate: float) -> tuple[Floats, float]:
    """The rates at which periods begin, as seen from an exponential time; and their error."""
    structure, kernel = batch.structure, kernel_of(batch, discount=np.array([rate]))
    (ends, driver, targets), count = structure.endings, len(structure.starts)
    source, target, values = kernel.onward(driver, targets, batch.weight[:, ends], count)
    # What discounting takes from a period is the rate times its discounted length.
    taken = rate * kernel.per_row(structure.is_time)
    rows = np.flatnonzero(taken[0])
    transitions = np.append(source, rows), np.append(target, np.full(len(rows), count))
    values, first = np.hstack([values, taken[:, rows]]), np.append(batch.first_rows(), [[0]], 1)
    found = limit(count + 1, *transitions, values, first, batch.options)
    return rate * found.visits[0, :-1], found.error + 2 * count * float(kernel.error[0])


def _curve(
    stays: StayIntegrals, horizon: float
) -> tuple[Callable[[Floats, Floats], tuple[Floats, Floats]], Floats]:
    """Interval reliability as a function of the time at which the interval begins; its corners."""
    chain, residual, inherited = stays.chain, stays.residual, 0.0

    def reading(period: Period, trace: Trace) -> Extra:
        lengths, rows = np.full(period.batch, residual.longest), range(len(period.subchain.starts))
        found = np.array(
            [stays.while_in(period, trace, lengths, row, everywhere=True) for row in rows]
        )
        return Extra(found[:, 0], (found[:, 1] * trace.mesh.masses).sum(axis=(2, 3)))

    if chain.graph.is_markov:
        chances, inherited = residual.from_each_state()
        solution = TransientSolution(
            chain, None, time_in(chain, chances), from_initial(chain), horizon
        )
    else:
        nothing = np.zeros((stays.structure.activities, 0))
        told = Reading(
            reading, lambda period: stays.breaks(period, np.full(period.batch, residual.longest))
        )
        solution = TransientSolution(chain, None, nothing, from_initial(chain), horizon, told)

    def curve(times: Floats, tolerances: Floats) -> tuple[Floats, Floats]:
        found = solution.curves(times, 1, np.maximum(tolerances, _FINEST_CURVE))
        return found.now[:, 0, 0], found.now_error[:, 0, 0] + found.drift + inherited

    return curve, sums_of(solution.breaks, horizon)


def _at_random(stays: StayIntegrals, distribution: Distribution) -> tuple[float, float]:
    """The interval begins at a time with this distribution."""
    outline, zero = distribution.outline(), np.zeros(1)
    ladder = np.sort(np.append(outline.anchors + outline.offsets, outline.end))
    ladder = np.unique(np.concatenate([ladder, ladder[-1] * 0.5 ** np.arange(400)]))
    if distribution.is_defective():
        raise NotExactError("an interval's start may never come")
    end = ladder[
        min(int(np.searchsorted(-distribution.survival(ladder), -_LATE_START)), len(ladder) - 1)
    ]
    curve, corners = _curve(stays, float(end))
    graph = stays.graph
    pace = 1 / max(stays.chain.weight[graph.clock < 0].max(initial=0), SHORTEST)
    mesh = first_mesh(
        [outline],
        [distribution.breaks(end), corners[None]],
        (zero, zero + end),
        zero + end,
        zero + pace,
    )

    def weight(mesh: Mesh) -> Floats:
        return mesh.weighed(distribution)

    mesh, values, errors = tabulate(curve, mesh, _OVER_STARTS, weight)
    weights = weight(mesh)[0]
    return float((values[..., 0] * weights).sum()), float(errors.sum() + abs(1 - weights.sum()))
