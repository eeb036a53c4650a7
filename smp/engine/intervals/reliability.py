"""Interval reliability: the probability of being up throughout an interval.

See Barlow and Proschan, Mathematical Theory of Reliability, 1965. In the steady state, periods are
weighted by their regeneration rates. For an exponential starting time, those rates are discounted.
Any other starting time goes through the Markov renewal equation.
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
from smp.engine.kernel.mesh import first_mesh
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

_FINEST_CURVE = 2e-8  # the best relative accuracy that is asked of a point on a curve
_LATE_START = 1e-10  # the tail of the starting time that is cut off, and added to the error
_OVER_STARTS = 3e-8  # the error allowed in averaging over a random start


def interval_reliability(
    chain: Chain, interval: IntervalReliability, run: SteadyStateSolution, member: int
) -> tuple[float, float]:
    """The value and its error. `chain` is number `member` of the batch that `run` solved."""
    up, start = chain.graph.status == UP, interval.start
    residual = ResidualSurvival(suspended(chain, interval.suspended), up, interval.length)
    stays = StayIntegrals(chain, residual)
    if start is None:
        if up[run.kernel.endless[1]].any():
            raise NotExactError(
                "an up state has an infinite mean sojourn time, so interval reliability has no "
                "steady state; give the interval a finite start"
            )
        value, error = _at_rates(stays, run.renewal_rates[member], 0.0)
        error += value * float(run.error[member])
    elif not isinstance(start, Distribution):
        values, errors = _curve(stays, start)[0](np.array([start]), np.zeros(1))
        value, error = float(values[0]), float(errors[0])
    elif rate := start.rate():
        rates, relative = _discounted_rates(Batch([chain], run.batch.options), rate)
        value, error = _at_rates(stays, rates, rate)
        error += value * relative
    else:
        value, error = _at_random(stays, start)
    return min(max(value, 0.0), 1.0), error


def _at_rates(stays: StayIntegrals, rates: Floats, discount: float) -> tuple[float, float]:
    """The value and error for a start at a random instant, given the regeneration rates."""
    graph, starts, length = stays.graph, stays.structure.starts, np.array([stays.residual.longest])
    # A state with only exponential transitions has no age, and its entry is its probability.
    initial = np.zeros((1, graph.size))
    initial[0, starts] = rates if graph.is_markov else rates * (graph.levels[0][starts] == 0)
    result = np.array(stays.residual.from_regenerations(initial, length))[..., 0]
    if not graph.is_markov:
        result += stays.over_periods(rates, length, stays.while_in, discount)
    return float(result[0, 0]), float(result[1, 0])


def _discounted_rates(batch: Batch, rate: float) -> tuple[Floats, float]:
    """The regeneration rates as seen at an exponential time, and their relative error."""
    structure, kernel = batch.structure, kernel_of(batch, discount=rate)
    (ends, driver, targets), count = structure.endings, len(structure.starts)
    source, target, values = kernel.onward(driver, targets, batch.weight[:, ends], count)
    # The probability that the time falls in a period is the rate times its discounted length.
    taken = rate * kernel.per_row(structure.is_time)
    rows = np.flatnonzero(taken[0])
    transitions = np.append(source, rows), np.append(target, np.full(len(rows), count))
    values, first = np.hstack([values, taken[:, rows]]), np.append(batch.first_rows(), [[0]], 1)
    limiting = limit(count + 1, *transitions, values, first, batch.options)
    return rate * limiting.visits[0, :-1], limiting.error + 2 * count * float(kernel.error[0])


def _curve(
    stays: StayIntegrals, horizon: float
) -> tuple[Callable[[Floats, Floats], tuple[Floats, Floats]], Floats]:
    """Interval reliability as a function of the interval's start, and that function's breaks."""
    chain, residual, inherited = stays.chain, stays.residual, 0.0

    def reading(period: Period, trace: Trace) -> Extra:
        lengths, rows = np.full(period.batch, residual.longest), range(len(period.subchain.starts))
        by_row = [stays.while_in(period, trace, lengths, row, everywhere=True) for row in rows]
        values, errors = np.swapaxes(by_row, 0, 1)
        return Extra(values, (errors * trace.mesh.masses).sum(axis=(2, 3)))

    def breaks(period: Period) -> list[Floats]:
        return stays.breaks(period, np.full(period.batch, residual.longest))

    if chain.graph.is_markov:
        survival, inherited = residual.from_each_state()
        outputs, extra = time_in(chain, survival), None
    else:
        outputs, extra = np.zeros((stays.structure.activities, 0)), Reading(reading, breaks)
    solution = TransientSolution(chain, None, outputs, from_initial(chain), horizon, extra)

    def curve(times: Floats, tolerances: Floats) -> tuple[Floats, Floats]:
        result = solution.curves(times, 1, np.maximum(tolerances, _FINEST_CURVE))
        return result.now[:, 0, 0], result.now_error[:, 0, 0] + result.drift + inherited

    return curve, sums_of(solution.breaks, horizon)


def _at_random(stays: StayIntegrals, distribution: Distribution) -> tuple[float, float]:
    """The value and error for an interval whose start has this distribution."""
    outline, zero = distribution.outline(), np.zeros(1)
    ladder = np.sort(np.append(outline.anchors + outline.offsets, outline.end))
    ladder = np.unique(np.concatenate([ladder, ladder[-1] * 0.5 ** np.arange(400)]))
    if distribution.is_defective():
        raise NotExactError("the interval may never begin, since its start can be infinite")
    late = int(np.searchsorted(-distribution.survival(ladder), -_LATE_START))
    end = ladder[min(late, len(ladder) - 1)]
    curve, kinks = _curve(stays, float(end))
    shortest = 1 / max(stays.chain.weight[stays.graph.clock < 0].max(initial=0), SHORTEST)
    breaks = [distribution.breaks(end), kinks[None]]
    mesh = first_mesh([outline], breaks, (zero, zero + end), zero + end, zero + shortest)
    mesh, values, errors = tabulate(curve, mesh, _OVER_STARTS, lambda m: m.weighed(distribution))
    weights = mesh.weighed(distribution)[0]
    return float((values[..., 0] * weights).sum()), float(errors.sum() + abs(1 - weights.sum()))
