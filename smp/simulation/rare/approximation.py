"""The likeliest states of a subject as a Markov chain, from which a guide is worked out.

The picture only steers the effort. However rough it is, what is measured is the real process.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.model.parts import FAILED, UP
from smp.simulation.codes import COUNTERS_PER_EVENT
from smp.simulation.models.base import Moves, Readout, SimulationModel

# The most states, and the most where each has many moves, which makes them dearer to solve.
_MOST_STATES, _MOST_IF_DENSE, _DENSE = 10_000, 3000, 6
_MOST_MOVES = 500_000
_DEPTH = 30.0  # how far, in the logarithm of its chance, it looks past the last thing that it seeks
_DEEP = 10  # moves, past which a depth is not told from a greater one
_LEAST_LOSS = 1e-13  # beside a state's own rate, so that no pivot cancels to nothing


@dataclass
class ApproximateChain:
    """Places are in the order of their keys. A move out of the picture leads back to its start."""

    keys: Indices
    first: Indices
    source: Indices
    target: Indices
    leaks: Mask
    rates: Floats
    distributions: Indices
    events: Indices
    initial: Floats
    status: Indices
    averaged: Floats  # (place, quantity)
    counted: Floats  # (move, quantity)
    is_cut: bool  # whether there was no room for states that may matter

    @property
    def size(self) -> int:
        return len(self.keys)

    @cached_property
    def depth(self) -> int:
        """The fewest moves from the start to a state that is not up."""
        found, is_open = self.initial > 0, self.rates > 0
        for depth in range(1, _DEEP):
            found[self.target[is_open & found[self.source]]] = True
            if (self.status[found] != UP).any():
                return depth
        return _DEEP

    def outflow(self, rates: Floats) -> Floats:
        return sums_by(self.source, rates, self.size)

    def income(self, rates: Floats) -> Floats:
        """(place, quantity): how fast each quantity accrues, averaged ones first."""
        counted = [self.outflow(rates * own) for own in self.counted.T]
        return np.column_stack([np.abs(self.averaged), *counted])

    def resolvent(self, rates: Floats, loss: Floats | float) -> Resolvent:
        return Resolvent(self, rates, loss)


class Resolvent:
    """Solves with the generator of a picture that is also left at the rate `loss`."""

    def __init__(self, approx: ApproximateChain, rates: Floats, loss: Floats | float) -> None:
        rates = rates * (approx.source != approx.target)
        outflow, shape = approx.outflow(rates), (approx.size, approx.size)
        self.scale = outflow + np.maximum(loss, _LEAST_LOSS * outflow)
        steps = rates / self.scale[approx.source], (approx.source, approx.target)
        matrix = sparse.eye_array(approx.size) - sparse.coo_array(steps, shape)
        # With pivots on the diagonal nothing else cancels, so small values keep their digits.
        self.factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def totals(self, income: Floats) -> Floats:
        """(place, quantity): what accrues from each place until the loss."""
        return np.asarray(self.factors.solve(income / self.scale[:, None])).clip(0)

    def times(self, initial: Floats) -> Floats:
        """The time in each place until the loss."""
        return np.asarray(self.factors.solve(initial, "T") / self.scale).clip(0)


def _counters(sim_model: SimulationModel, states: Floats, moves: Moves, after: Indices) -> Indices:
    before = sim_model.statuses(states)[moves.rows]
    fails, departs = (before != FAILED) & (after == FAILED), (before == UP) & (after != UP)
    return np.asarray(COUNTERS_PER_EVENT * (moves.events + 1) + fails + 2 * departs)


def approximate_chain(sim_model: SimulationModel, readout: Readout) -> ApproximateChain:
    """Found best first, by the chance of the likeliest way to each state."""
    starts, shares = sim_model.starts
    values, counters = readout.values, readout.counters
    known = dict(zip(sim_model.keys(starts).tolist(), starts))
    waiting = [(-np.log(share), key) for key, share in zip(known, shares)]
    heapq.heapify(waiting)
    done, parts, moved, room = dict[int, int](), [], 0, _MOST_STATES
    met = np.full(
        len(values) + len(counters), np.inf
    )  # how unlikely each quantity's first find was
    while (
        waiting and waiting[0][0] < met.max() + _DEPTH and len(done) < room and moved < _MOST_MOVES
    ):
        wave, before = [], len(done)
        for _ in range(max(len(waiting) // 3, min(len(waiting), 4))):
            cost, key = heapq.heappop(waiting)
            if key not in done and len(done) < room:
                done[key] = len(done)
                wave.append((cost, key))
        if not wave:
            continue
        costs, states = (
            np.array([cost for cost, _ in wave]),
            np.array([known[key] for _, key in wave]),
        )
        moves = sim_model.moves(states)
        averaged = sim_model.averaged_in(states, values)
        counted = counters.T[_counters(sim_model, states, moves, sim_model.statuses(moves.targets))]
        parts.append(
            (
                moves._replace(rows=moves.rows + before, targets=np.zeros(0)),
                sim_model.statuses(states),
                averaged,
                counted,
            )
        )
        is_open = np.flatnonzero(moves.rates > 0)
        rows, outflow = moves.rows[is_open], sums_by(moves.rows, moves.rates, len(states))
        onward = costs[rows] - np.log(moves.rates[is_open]) + np.log(outflow[rows])
        finds = [
            np.where(averaged != 0, costs[:, None], np.inf),
            np.where(counted[is_open], onward[:, None], np.inf),
        ]
        met = np.minimum(met, np.concatenate([own.min(axis=0, initial=np.inf) for own in finds]))
        for cost, key, move in zip(onward.tolist(), moves.keys[is_open].tolist(), is_open.tolist()):
            if key not in done:
                known.setdefault(key, moves.targets[move])
                heapq.heappush(waiting, (cost, key))
        moved += len(moves.rows)
        room = _MOST_IF_DENSE if moved > _DENSE * len(done) else _MOST_STATES
    is_cut = any(key not in done and cost < met.max() + _DEPTH for cost, key in waiting)
    return _assembled(sim_model, np.array(list(done), np.int64), parts, is_cut)


def _assembled(
    sim_model: SimulationModel,
    found: Indices,
    parts: list[tuple[Moves, Indices, Floats, Floats]],
    is_cut: bool,
) -> ApproximateChain:
    waves, *others = zip(*parts)
    moves = Moves._make(map(np.concatenate, zip(*waves)))
    status, averaged, counted = map(np.concatenate, others)
    order = np.argsort(found)
    keys, place = found[order], np.argsort(order)
    begins = np.searchsorted(moves.rows, np.arange(len(keys)))
    first = begins - np.append(moves.numbers, 0)[begins]
    initial = np.zeros(len(keys))
    initial[np.searchsorted(keys, sim_model.keys(sim_model.starts[0]))] = sim_model.starts[1]
    target: Indices = np.searchsorted(keys, moves.keys).clip(max=len(keys) - 1)
    leaks = keys[target] != moves.keys
    target[leaks] = initial.argmax()
    source: Indices = place[moves.rows]
    return ApproximateChain(
        keys=keys,
        first=first[order],
        source=source,
        target=target,
        leaks=leaks,
        rates=moves.rates,
        distributions=moves.distributions,
        events=moves.events,
        initial=initial,
        status=status[order],
        averaged=averaged[order],
        counted=counted,
        is_cut=is_cut,
    )
