"""Weighted sums of activities over time, by the method that suits the chain.

A CTMC is solved by squaring, uniformization or a Krylov method. Any other chain is solved by the
Markov renewal equation. If it has too many regeneration states, it is truncated to the states that
are likely to be reached by the horizon, and the probability of leaving them bounds the error of
every curve. This is finite state projection (Munsky and Khammash, J. Chem. Phys. 124, 2006).
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from smp.arrays import Floats, Mask, Sparse, sums_by, tallied
from smp.engine.regeneration.points import structure_of
from smp.engine.transient.kernels import KernelsByAge, Reading
from smp.engine.transient.renewal_equation import Curves, Renewal
from smp.errors import NotExactError
from smp.linalg.connectivity import reachable, renumbering, sparse_matrix
from smp.linalg.exponential import MOST_WORK, POISSON_TAIL, propagate, propagate_sparse, work_of
from smp.rounding import ROUNDING, SAME_SUM, SHORTEST, TINY
from smp.statespace.graph import Chain

_DENSE, _DENSE_IF_STIFF, _MOST_IF_STIFF = 150, 1000, 300_000  # states
_PROJECTED_ABOVE = 100  # states, of a chain with general clocks
_MOST_STRAYED = 1e-10  # the probability of leaving the projection that is tolerated
_UNLIKELY = 1e-14  # the estimated probability of ever entering the states that are left out
_SWEEPS = 3000  # the most that go into that estimate
_SETTLED = 1e-3  # the relative change at which the sweeps stop
_STIFF = 6e4  # steps of uniformization, beyond which a Krylov method is quicker
CURVE_TOLERANCE = 1e-7  # relative; a tenth of what curves promise
_MOST_OUTPUT_VALUES = 5e7  # activities times outputs, in a dense table
_COST_OF_A_STEP = 3e5  # of uniformization, in the multiply-adds of a dense product


class TransientSolution:
    """Outputs (activity, output) from initial distributions (case, state), within `alive`.

    Periods are tabulated up to `overshoot` times the horizon, so that a grid's last cell is smooth.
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
                raise NotExactError("there are too many states for the Markov renewal equation")
            self.outputs = dense = outputs if isinstance(outputs, np.ndarray) else outputs.toarray()
            if self.is_projected:
                alive = _likely_states(chain, self.alive, self.first, horizon)
                dense = np.column_stack([dense, self._strays(alive)])
            end = overshoot * horizon or 1.0
            kernels = KernelsByAge(chain, alive, dense, end, reading)
            self.renewal = Renewal(kernels, self.first[:, kernels.starts], horizon)

    def _strays(self, kept: Mask) -> Floats:
        """The output that counts entries to the live states outside the projection."""
        graph, crossing = self.chain.graph, self.chain.graph.crossing(kept)
        leaving = crossing[self.alive[graph.target[crossing]]]
        return structure_of(graph).counter(leaving, self.chain.weight)

    def _with_strays(self, curves: Curves, times: Floats) -> Curves:
        """Move the last output, the probability of leaving the projection, into the errors."""
        now, total, now_error, total_error = (part[..., :-1] for part in curves[:4])
        strayed = np.abs(curves.total[..., -1:]) + curves.total_error[..., -1:]
        if strayed.max() > _MOST_STRAYED:
            raise NotExactError("too many regeneration states are reached by the last time")
        most = self.outputs[: self.chain.graph.size].max(axis=0)
        now_error = now_error + strayed * most
        total_error = total_error + strayed * (times[:, None, None] * most + np.abs(total) + 1)
        return Curves(now, total, now_error, total_error, curves.drift)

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
            curves = self.renewal.curves(times, pointwise, tolerance, totals)
            return self._with_strays(curves, times) if self.is_projected else curves
        values = np.zeros((4, len(times), len(self.first), self.count))
        for case, first in enumerate(self.first):
            if first.any():
                values[:, :, case] = self._markov(first, times)
        now_error, total_error = values[2:] + POISSON_TAIL * (values[:2] != 0)
        return Curves(values[0], values[1], now_error, total_error, 0 * times)

    def _markov(self, first: Floats, times: Floats) -> Floats:
        """For a CTMC: the outputs, their integrals, and then the errors of both."""
        graph, rates, outputs = self.chain.graph, self.chain.weight, self.outputs
        source, target, states = graph.source, graph.target, np.arange(graph.size)
        if not self.alive.all():
            stays = self.alive[source] & self.alive[target]
            kept = reachable(graph.size, source[stays], target[stays], np.flatnonzero(first))
            states, index, used = np.flatnonzero(kept), renumbering(kept), kept[source]
            source, target, rates = index[source[used]], index[target[used]], rates[used]
            first, outputs = first[states], outputs[states]
        size, exits = len(states), sums_by(source[target < 0], rates[target < 0], len(states))
        if (target < 0).any() or (source == target).any():
            moving = (target >= 0) & (source != target)
            source, target, rates = source[moving], target[moving], rates[moving]
        outflow = sums_by(source, rates, size) + exits
        steps = outflow.max() * times.max()
        if size <= _DENSE or (size <= _DENSE_IF_STIFF and steps * _COST_OF_A_STEP > size**3):
            moves = tallied((size, size), rates[None], source, target)[0]
            now, spent = (part @ outputs for part in propagate(first, moves, exits, times))
            error = ROUNDING * (size + 20) * np.log2(2 + steps)
            return _with_errors(now, spent, error)
        into = sparse_matrix(rates, target, source, (size, size))
        query, budget = (first, into, outflow, times, outputs.T), self.budget
        if steps > _STIFF and size <= _MOST_IF_STIFF:
            from smp.linalg.krylov import propagate_stiff

            try:  # uniformization is enough if the steady state is reached early
                trial = work_of(into, _STIFF)
                return _with_errors(*propagate_sparse(*query, min(budget, trial)))
            except NotExactError:
                with suppress(NotExactError):
                    return propagate_stiff(*query)
        return _with_errors(*propagate_sparse(*query, budget))


def _likely_states(chain: Chain, alive: Mask, first: Floats, horizon: float) -> Mask:
    """The states to keep, estimated as if every clock and the horizon were exponential."""
    graph = chain.graph
    means = np.array([*(float(d.mean()) if d else horizon for d in chain.distributions), 1.0])
    rates = chain.weight / np.clip(means, SHORTEST, None)[graph.clock] * alive[graph.source]
    rates *= graph.source != graph.target
    outflow = sums_by(graph.source, rates, graph.size) + 1 / max(horizon, SHORTEST)
    jumps = rates / outflow[graph.source]
    step = sparse_matrix(jumps, graph.target, graph.source, (graph.size,) * 2)
    entries = latest = first.sum(axis=0)
    for _ in range(_SWEEPS):
        latest = step @ latest
        entries = entries + latest
        if (latest <= _SETTLED * entries + _UNLIKELY * _SETTLED).all():
            break
    order = np.argsort(entries)
    kept = np.ones(graph.size, bool)
    kept[order[np.cumsum(entries[order]) < _UNLIKELY + TINY]] = False
    return kept & alive


def _with_errors(now: Floats, spent: Floats, error: float) -> Floats:
    return np.array([now, spent, error * np.abs(now), error * np.abs(spent)])


def from_initial(chain: Chain) -> Floats:
    """The model's initial distribution, as a single case (1, state)."""
    first = np.zeros((1, chain.graph.size))
    first[0, chain.graph.starts] = chain.initial
    return first


def time_in(chain: Chain, states: Floats) -> Floats:
    """A single output (activity, 1) with these reward rates in the states."""
    outputs = np.zeros((structure_of(chain.graph).activities, 1))
    outputs[: chain.graph.size, 0] = states
    return outputs


def sums_of(breaks: Floats, limit: float, most: int = 150) -> Floats:
    """The sums of delays up to `limit`, at which a curve may have breaks; fewest terms first."""
    breaks = breaks[breaks <= limit * (1 + SAME_SUM)]
    sums = latest = breaks
    while len(latest) and len(sums) < most:
        latest = np.unique(np.add.outer(latest, breaks))
        latest = latest[latest <= limit * (1 + SAME_SUM)]
        latest = latest[~np.isclose(latest[:, None], sums, SAME_SUM, 0).any(axis=1)]
        sums = np.concatenate([sums, latest[:most]])
    return np.sort(sums)
