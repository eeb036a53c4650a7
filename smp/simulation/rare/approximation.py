"""A CTMC on the most likely states of a model, from which the importance function is computed.

This chain only steers the effort. However rough it is, the simulation measures the real process.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.model.parts import UP
from smp.simulation.codes import counter_of
from smp.simulation.models.base import OutTransitions, Readout, SimulationModel

# The most states; and the most if they average over _DENSE transitions, which is slower to solve.
_MOST_STATES, _MOST_IF_DENSE, _DENSE = 10_000, 3000, 6
_MOST_TRANSITIONS = 500_000
_SEARCH_MARGIN = 30.0  # in log probability: how far the search goes past the rarest quantity
_MOST_DEPTH = 10  # greater depths count as this
_LEAST_KILLING = 1e-13  # relative to a state's total rate, so that no pivot cancels to 0


@dataclass
class ApproximateChain:
    """States are sorted by key. A transition that leaves the chain is led back to its start."""

    keys: Indices
    first: Indices  # as in `ImportanceFunction`
    source: Indices
    target: Indices
    leaks: Mask  # by transition: whether it leaves the chain
    rates: Floats
    distributions: Indices
    events: Indices
    initial: Floats
    status: Indices
    averaged: Floats  # reward rates: (state, quantity)
    counted: Floats  # impulse rewards: (transition, quantity)
    is_cut: bool  # whether there was no room for states that may matter

    @property
    def size(self) -> int:
        return len(self.keys)

    @cached_property
    def depth(self) -> int:
        """The fewest transitions from the start to a state that is not up."""
        reached, is_open = self.initial > 0, self.rates > 0
        for depth in range(1, _MOST_DEPTH):
            reached[self.target[is_open & reached[self.source]]] = True
            if (self.status[reached] != UP).any():
                return depth
        return _MOST_DEPTH

    def outflow(self, rates: Floats) -> Floats:
        return sums_by(self.source, rates, self.size)

    def reward_rates(self, rates: Floats) -> Floats:
        """The rate (state, quantity) at which each quantity accrues, the averaged ones first."""
        counted = [self.outflow(rates * impulses) for impulses in self.counted.T]
        return np.column_stack([np.abs(self.averaged), *counted])


class Resolvent:
    """Solves with the generator of an approximate chain that is killed at the rate `killing`."""

    def __init__(self, approx: ApproximateChain, rates: Floats, killing: Floats | float) -> None:
        rates = rates * (approx.source != approx.target)
        outflow, shape = approx.outflow(rates), (approx.size, approx.size)
        self.scale = outflow + np.maximum(killing, _LEAST_KILLING * outflow)
        steps = rates / self.scale[approx.source], (approx.source, approx.target)
        matrix = sparse.eye_array(approx.size) - sparse.coo_array(steps, shape)
        # With pivots on the diagonal nothing else cancels, so small values keep their digits.
        self.factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def totals(self, reward_rates: Floats) -> Floats:
        """The expected reward (state, quantity) from each state until the chain is killed."""
        return np.asarray(self.factors.solve(reward_rates / self.scale[:, None])).clip(0)

    def times(self, initial: Floats) -> Floats:
        """The expected time in each state until the chain is killed."""
        return np.asarray(self.factors.solve(initial, "T") / self.scale).clip(0)


def approximate_chain(sim_model: SimulationModel, readout: Readout) -> ApproximateChain:
    """Explore best first. A state's cost is minus the log probability of its likeliest path."""
    starts, probabilities = sim_model.starts
    values, counters = readout.values, readout.counters
    known = dict(zip(sim_model.keys(starts).tolist(), starts))
    waiting = sorted(zip(-np.log(probabilities), known))  # a heap of costs and keys
    done, parts, size, room = dict[int, int](), [], 0, _MOST_STATES
    least_costs = np.full(len(values) + len(counters), np.inf)  # at which each quantity accrues

    def matters(cost: float) -> bool:
        return bool(cost < least_costs.max() + _SEARCH_MARGIN)

    while waiting and matters(waiting[0][0]) and len(done) < room and size < _MOST_TRANSITIONS:
        wave, before = {}, len(done)
        for _ in range(max(len(waiting) // 3, min(len(waiting), 4))):
            cost, key = heapq.heappop(waiting)
            if key not in done and len(done) < room:
                done[key], wave[key] = len(done), cost
        if not wave:
            continue
        costs, states = np.array(list(wave.values())), np.array([known[key] for key in wave])
        out, status = sim_model.successors(states), sim_model.statuses(states)
        averaged = sim_model.averaged_in(states, values)
        after = sim_model.statuses(out.targets)
        counted = counters.T[counter_of(out.events, status[out.rows], after)]
        kept = out._replace(rows=out.rows + before, targets=np.zeros(0))
        parts.append((kept, status, averaged, counted))
        enabled = np.flatnonzero(out.rates > 0)
        rows, outflow = out.rows[enabled], sums_by(out.rows, out.rates, len(states))
        onward = costs[rows] - np.log(out.rates[enabled]) + np.log(outflow[rows])
        in_states = np.where(averaged != 0, costs[:, None], np.inf).min(axis=0, initial=np.inf)
        on_steps = np.where(counted[enabled], onward[:, None], np.inf).min(axis=0, initial=np.inf)
        least_costs = np.minimum(least_costs, np.append(in_states, on_steps))
        for cost, key, k in zip(onward.tolist(), out.keys[enabled].tolist(), enabled.tolist()):
            if key not in done:
                known.setdefault(key, out.targets[k])
                heapq.heappush(waiting, (cost, key))
        size += len(out.rows)
        room = _MOST_IF_DENSE if size > _DENSE * len(done) else _MOST_STATES
    is_cut = any(key not in done and matters(cost) for cost, key in waiting)
    return _assembled(sim_model, np.array(list(done), np.int64), parts, is_cut)


def _assembled(
    sim_model: SimulationModel,
    explored: Indices,
    parts: list[tuple[OutTransitions, Indices, Floats, Floats]],
    is_cut: bool,
) -> ApproximateChain:
    """Join the waves of the search. `explored` holds the keys in the order of exploration."""
    waves, *others = zip(*parts)
    out = OutTransitions._make(map(np.concatenate, zip(*waves)))
    status, averaged, counted = map(np.concatenate, others)
    order = np.argsort(explored)
    keys, index = explored[order], np.argsort(order)
    begins = np.searchsorted(out.rows, np.arange(len(keys)))
    first = begins - np.append(out.numbers, 0)[begins]
    initial = np.zeros(len(keys))
    initial[np.searchsorted(keys, sim_model.keys(sim_model.starts[0]))] = sim_model.starts[1]
    target: Indices = np.searchsorted(keys, out.keys).clip(max=len(keys) - 1)
    leaks = keys[target] != out.keys
    target[leaks] = initial.argmax()
    return ApproximateChain(
        keys=keys,
        first=first[order],
        source=index[out.rows],
        target=target,
        leaks=leaks,
        rates=out.rates,
        distributions=out.distributions,
        events=out.events,
        initial=initial,
        status=status[order],
        averaged=averaged[order],
        counted=counted,
        is_cut=is_cut,
    )
