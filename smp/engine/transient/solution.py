"""Weighted sums of activities over time, by whichever method suits the chain."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from smp.arrays import Floats, Mask, Sparse, sums_by
from smp.engine.regeneration.points import structure_of
from smp.engine.transient.kernels import Reading, kernels_by_age
from smp.engine.transient.projection import likely_states
from smp.engine.transient.renewal_equation import Curves, Renewal
from smp.errors import NotExactError
from smp.linalg.connectivity import reachable, sparse_matrix
from smp.linalg.exponential import MOST_WORK, POISSON_TAIL, propagate, propagate_sparse, work_of
from smp.rounding import ROUNDING, SAME_SUM
from smp.statespace.graph import Chain

_DENSE, _DENSE_IF_STIFF, _MOST_IF_STIFF = 150, 1000, 300_000  # states
_PROJECTED_ABOVE = 100  # states, of a chain with general clocks
_MOST_STRAYED = 1e-10
_STIFF = 6e4  # steps of uniformization, beyond which a Krylov method is quicker
CURVE_TOLERANCE = 1e-7  # relative; a tenth of what curves promise
_MOST_OUTPUT_VALUES = 5e7  # activities times outputs, in a dense table
_COST_OF_A_STEP = 3e5  # of uniformization, in the multiply-adds of a dense product


class TransientSolution:
    """The outputs (activity, output) from each case (case, state), until `alive` is left.

    Periods are followed to `overshoot` times the horizon, so that a grid's last cell is smooth.
    """

    def __init__(
        self,
        chain: Chain,
        alive: Mask | None,
        outputs: Floats | Sparse,
        first: Floats,
        horizon: float,
        reading: Reading | None = None,
        overshoot: float = 2.0,
    ) -> None:
        self.chain, self.outputs, self.budget = chain, outputs, MOST_WORK
        self.alive = np.ones(chain.graph.size, bool) if alive is None else alive
        self.first, self.renewal = first * self.alive, None
        self.count = outputs.shape[1] + (reading is not None)
        self.is_projected = False
        if not chain.graph.is_markov and self.first.any():
            self.is_projected = reading is None and self.alive.sum() > _PROJECTED_ABOVE
            if outputs.shape[0] * outputs.shape[1] > _MOST_OUTPUT_VALUES:
                raise NotExactError(
                    "the model has too many states for exact curves with general clocks"
                )
            dense = outputs if isinstance(outputs, np.ndarray) else outputs.toarray()
            if self.is_projected:
                alive = likely_states(chain, self.alive, self.first, horizon)
                dense = np.column_stack([dense, self._strays(alive)])
            kernels = kernels_by_age(chain, alive, dense, overshoot * horizon or 1.0, reading)
            self.renewal = Renewal(kernels, self.first[:, kernels.starts], horizon)

    def _strays(self, kept: Mask) -> Floats:
        """The output that counts entries to the states that are alive, but not followed."""
        graph, structure = self.chain.graph, structure_of(self.chain.graph)
        transitions = graph.crossing(kept)
        transitions = transitions[self.alive[graph.target[transitions]]]
        return sums_by(
            structure.driver[transitions], self.chain.weight[transitions], structure.activities
        )

    def _with_strays(self, found: Curves, times: Floats) -> Curves:
        """Curves whose last output is the chance of having strayed, with that in their errors."""
        now, total, now_error, total_error = (part[..., :-1] for part in found[:4])
        strayed = np.abs(found.total[..., -1:]) + found.total_error[..., -1:]
        if strayed.max() > _MOST_STRAYED:
            raise NotExactError("its curves range over too many regeneration points")
        dense = self.outputs if isinstance(self.outputs, np.ndarray) else self.outputs.toarray()
        most = dense[: self.chain.graph.size].max(axis=0)
        now_error = now_error + strayed * most
        total_error = total_error + strayed * (times[:, None, None] * most + np.abs(total) + 1)
        return Curves(now, total, now_error, total_error, found.drift)

    @property
    def breaks(self) -> Floats:
        return self.renewal.kernels.breaks if self.renewal else np.zeros(0)

    def opening_density(self) -> Floats:
        """The outputs just after time 0, by case."""
        if self.renewal:
            return self.renewal.opening_density()[:, : self.count]
        return np.asarray(self.first @ self.outputs[: self.first.shape[1]])

    def curves(
        self,
        times: Floats,
        pointwise: int,
        tolerance: Floats | float = CURVE_TOLERANCE,
        totals: bool = True,
    ) -> Curves:
        if self.renewal:
            found = self.renewal.curves(times, pointwise, tolerance, totals)
            return self._with_strays(found, times) if self.is_projected else found
        values = np.zeros((4, len(times), len(self.first), self.count))
        for case, first in enumerate(self.first):
            if first.any():
                values[:, :, case] = self._markov(first, times)
        now_error, total_error = values[2:] + POISSON_TAIL * (values[:2] != 0)
        return Curves(values[0], values[1], now_error, total_error, 0 * times)

    def _markov(self, first: Floats, times: Floats) -> Floats:
        """Outputs now and so far, and then the errors of both."""
        graph, rates, outputs = self.chain.graph, self.chain.weight, self.outputs
        source, target, states = graph.source, graph.target, np.arange(graph.size)
        if not self.alive.all():
            stays = self.alive[source] & self.alive[target]
            states = np.flatnonzero(
                reachable(graph.size, source[stays], target[stays], np.flatnonzero(first))
            )
            place = np.full(graph.size, -1, np.int32)
            place[states] = np.arange(len(states))
            used = place[source] >= 0
            source, target, rates = place[source[used]], place[target[used]], rates[used]
            first, outputs = first[states], outputs[states]
        size, exits = len(states), sums_by(source[target < 0], rates[target < 0], len(states))
        if (target < 0).any() or (source == target).any():
            moving = (target >= 0) & (source != target)
            source, target, rates = source[moving], target[moving], rates[moving]
        outflow = sums_by(source, rates, size) + exits
        steps = outflow.max() * times.max()
        if size <= _DENSE or (size <= _DENSE_IF_STIFF and steps * _COST_OF_A_STEP > size**3):
            moves = np.zeros((size, size))
            np.add.at(moves, (source, target), rates)
            now, spent = propagate(first, moves, exits, times)
            now, spent, error = (
                now @ outputs,
                spent @ outputs,
                ROUNDING * (size + 20) * np.log2(2 + steps),
            )
        else:
            into = sparse_matrix(rates, target, source, (size, size))
            query, budget = (first, into, outflow, times, outputs.T), self.budget
            if steps > _STIFF and size <= _MOST_IF_STIFF:
                from smp.linalg.krylov import propagate_stiff

                try:  # a chain that settles within the first steps needs nothing more
                    trial = work_of(into, _STIFF)
                    return _with_errors(*propagate_sparse(*query, min(budget, trial)))
                except NotExactError:
                    with suppress(NotExactError):
                        return propagate_stiff(*query)
            now, spent, error = propagate_sparse(*query, budget)
        return _with_errors(now, spent, error)


def _with_errors(now: Floats, spent: Floats, error: float) -> Floats:
    return np.array([now, spent, error * np.abs(now), error * np.abs(spent)])


def from_initial(chain: Chain) -> Floats:
    """The one case that begins as the model says."""
    first = np.zeros((1, chain.graph.size))
    first[0, chain.graph.starts] = chain.initial
    return first


def time_in(chain: Chain, states: Floats) -> Floats:
    """The one output that is the probability of these states."""
    outputs = np.zeros((structure_of(chain.graph).activities, 1))
    outputs[: chain.graph.size, 0] = states
    return outputs


def sums_of(breaks: Floats, limit: float, most: int = 150) -> Floats:
    """Sums of delays up to `limit`, those of fewest terms first: where a curve may have corners."""
    breaks = breaks[breaks <= limit * (1 + SAME_SUM)]
    found = latest = breaks
    while len(latest) and len(found) < most:
        latest = np.unique(np.add.outer(latest, breaks))
        latest = latest[latest <= limit * (1 + SAME_SUM)]
        latest = latest[~np.isclose(latest[:, None], found, SAME_SUM, 0).any(axis=1)]
        found = np.concatenate([found, latest[:most]])
    return np.sort(found)
