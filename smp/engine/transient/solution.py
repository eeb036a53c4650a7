"""Weighted sums of activities over time, by whichever method suits the chain."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Mask, Sparse, sums_by
from smp.engine.regeneration.points import structure_of
from smp.engine.transient.kernels import Reading, kernels_by_age
from smp.engine.transient.renewal_equation import Curves, Renewal
from smp.errors import NotExactError
from smp.linalg.connectivity import reachable, sparse_matrix
from smp.linalg.exponential import MOST_WORK, POISSON_TAIL, propagate, propagate_sparse
from smp.rounding import ROUNDING, SAME_SUM
from smp.statespace.graph import Chain

_DENSE, _DENSE_IF_STIFF = 150, 1500  # states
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
        if not chain.graph.is_markov and self.first.any():
            if outputs.shape[0] * outputs.shape[1] > _MOST_OUTPUT_VALUES:
                raise NotExactError(
                    "the model has too many states for exact curves with general clocks"
                )
            dense = outputs if isinstance(outputs, np.ndarray) else outputs.toarray()
            kernels = kernels_by_age(chain, alive, dense, overshoot * horizon or 1.0, reading)
            self.renewal = Renewal(kernels, self.first[:, kernels.starts], horizon)

    @property
    def breaks(self) -> Floats:
        return self.renewal.kernels.breaks if self.renewal else np.zeros(0)

    def opening_density(self) -> Floats:
        """The outputs just after time 0, by case."""
        if self.renewal:
            return self.renewal.opening_density()
        return np.asarray(self.first @ self.outputs[: self.first.shape[1]])

    def curves(
        self,
        times: Floats,
        pointwise: int,
        tolerance: Floats | float = CURVE_TOLERANCE,
        totals: bool = True,
    ) -> Curves:
        if self.renewal:
            return self.renewal.curves(times, pointwise, tolerance, totals)
        values, error = np.zeros((2, len(times), len(self.first), self.count)), 0.0
        for case, first in enumerate(self.first):
            if first.any():
                values[0, :, case], values[1, :, case], own = self._markov(first, times)
                error = max(error, own)
        return Curves(
            values[0],
            values[1],
            *(error * np.abs(values) + POISSON_TAIL * (values != 0)),
            0 * times,
        )  # type: ignore[call-arg]

    def _markov(self, first: Floats, times: Floats) -> tuple[Floats, Floats, float]:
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
            return now @ outputs, spent @ outputs, ROUNDING * (size + 20) * np.log2(2 + steps)
        into = sparse_matrix(rates, target, source, (size, size))
        return propagate_sparse(first, into, outflow, times, outputs.T, self.budget)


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
