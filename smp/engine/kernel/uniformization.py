"""Kernel rows for one large level, by uniformization (Jensen, 1953).

The Poisson weights are integrated over the clocks' distributions, which gives the alpha-factors of
German (2000). The same clocks must run in every state of the period.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from smp import progress
from smp.arrays import Floats, Indices, Sparse, sums_by
from smp.engine.kernel.quadrature import Period
from smp.engine.kernel.trace import Extra, Trace
from smp.engine.regeneration.points import clock_names
from smp.engine.regeneration.subordinated import SubordinatedChain
from smp.errors import NotExactError
from smp.linalg.connectivity import components, sparse_matrix
from smp.linalg.exponential import poisson
from smp.rounding import EPSILON, NOISE, ROUNDING, SHORTEST, TINY
from smp.statespace.graph import Chain

_MOST_STEPS = 50_000
_BLOCK = 16
# The longer the sum has run (in nonzeros touched), the larger the remainder that may be left.
_PATIENCE = ((0.0, 1e-300), (2e7, 1e-40), (2e8, 1e-22))
_MOST_WORK = 1e10
_MOST_ENTRIES = 1.5e8
_WEIGHT_TOLERANCE = 1e-12  # relative, for the Poisson weights
_STEP_OVERHEAD = 3000  # the cost of a sparse product, in nonzeros
_LEFT_BEHIND = 1e-20  # a smaller probability is dropped before it meets an infinite weight


class Summed(NamedTuple):
    rows: Indices
    activities: Indices
    values: Floats
    error: float  # relative
    lost: float  # the probability, in one period, of what was left out


def bare_period(chain: Chain, subchain: SubordinatedChain) -> Period:
    """A period of a level's clocks alone, in one state and with no exponential transitions."""
    level, structure = subchain.levels[0], subchain.structure
    bare = SubordinatedChain(structure, level.states[:1], np.zeros(structure.graph.size, bool))
    distributions = {clock: chain.distribution_given(clock, np.zeros(0)) for clock in level.clocks}
    period = Period(bare, distributions, np.zeros((1, len(chain.weight))))
    period.rates = [(None, None)]
    return period


def uniformized(
    chain: Chain, subchain: SubordinatedChain, with_exit: bool = False
) -> tuple[float, Sparse]:
    """A level's uniformization rate and DTMC. If `with_exit`, an absorbing state is added."""
    level, size = subchain.levels[0], len(subchain.states)
    (within, source, target), (leaving, left) = level.within, level.leaving
    rates, tails = chain.weight[np.r_[within, leaving]], np.r_[source, left]
    outflow = sums_by(tails, rates, size + with_exit)
    # A slightly larger rate adds self-loops, which keep a chain with cycles from being periodic.
    has_cycles = components(size, source, target).max() < size - 1
    rate = float(outflow.max()) * (1.05 if has_cycles else 1) or SHORTEST
    if with_exit:
        source, target = tails, np.r_[target, size + 0 * left]
    states = np.arange(len(outflow))
    values = np.concatenate([rates[: len(source)], rate - outflow]) / rate
    step = sparse_matrix(values, np.r_[source, states], np.r_[target, states], (len(states),) * 2)
    step.eliminate_zeros()
    return rate, step


def is_stiff(chain: Chain, subchain: SubordinatedChain) -> bool:
    """Whether a period may need too many steps of uniformization."""
    distributions = (chain.distribution_given(clock, np.zeros(0)) for clock in subchain.clocks)
    reach = min(float(distribution.outline().reach[0]) for distribution in distributions)
    return uniformized(chain, subchain)[0] * reach > _MOST_STEPS / 5


class AlphaFactors:
    """For each number k of Poisson steps: the expected time at k, and each clock's firings at k."""

    def __init__(self, chain: Chain, subchain: SubordinatedChain, rate: float) -> None:
        period, self.rate = bare_period(chain, subchain), rate
        top = min(rate * float(period.mesh().anchor[0, -1]), _MOST_STEPS * 1.1)
        probes = np.unique(np.round(2 ** np.arange(-1, 8, 0.5)))

        def probed(trace: Trace) -> Extra:
            weights = poisson(probes[:, None, None, None], rate * trace.mesh.instants)
            return Extra((trace.flows()[:, None] * weights).reshape(-1, *weights.shape[1:]))

        breaks = [np.arange(2, np.sqrt(top), 1.5)[None] ** 2 / rate]
        trace = period.integrate(_WEIGHT_TOLERANCE, probed, breaks)
        mesh, count = trace.mesh, len(trace.density)
        masses = (trace.flows() * mesh.masses).reshape(count, -1)
        used = masses.any(axis=0)
        self.masses, self.means = masses[:, used], rate * mesh.instants.ravel()[used]
        self.totals = trace.totals[:count, 0]
        beyond = self.totals - self.masses.sum(axis=1)
        self.beyond = np.where(beyond >= NOISE * self.totals, beyond, 0.0)
        self.error = float(np.max(trace.errors[:count, 0] / (self.totals + TINY)))

    def blocks(self) -> Iterator[tuple[Floats, Floats]]:
        """The weights of the next counts, and the total weight of all later ones."""
        for first in range(0, _MOST_STEPS, _BLOCK):
            counts = np.arange(first, first + _BLOCK)
            later = self.masses @ special.gammainc(first + _BLOCK, self.means) + self.beyond
            yield poisson(counts[:, None], self.means) @ self.masses.T, later


class SparseSums:
    """Several weighted sums of the same sparse matrices, added pairwise and in batches."""

    def __init__(self, shape: tuple[int, int], outputs: int) -> None:
        nothing = np.zeros(0, int)
        self.totals = [sparse_matrix(np.zeros(0), nothing, nothing, shape) for _ in range(outputs)]
        self.waiting: list[tuple[Sparse, Floats]] = []

    def add(self, matrix: Sparse, weights: Floats) -> None:
        if weights.any():
            self.waiting.append((matrix, weights))
        if sum(waiting.nnz for waiting, _ in self.waiting) > self.totals[0].nnz / 2:
            self.settle()

    def settle(self) -> list[Sparse]:
        for index, total in enumerate(self.totals):
            terms = [matrix * weights[index] for matrix, weights in self.waiting]
            while len(terms) > 1:
                unpaired = terms[len(terms) // 2 * 2 :]
                terms = [a + b for a, b in zip(terms[::2], terms[1::2])] + unpaired
            self.totals[index] = sum(terms, total)
        self.waiting = []
        return self.totals


def sum_series(chain: Chain, subchain: SubordinatedChain) -> Summed:
    """The kernel's rows for a subordinated chain of one level."""
    level, size = subchain.levels[0], len(subchain.states)
    rate, step = uniformized(chain, subchain)
    weights, shape = AlphaFactors(chain, subchain, rate), (len(subchain.starts), size)
    power = sparse_matrix(np.ones(shape[0]), *level.begins, shape)
    total, work, steps = SparseSums(shape, len(weights.totals)), 0.0, 0
    scale = np.where(np.isinf(weights.totals), 1 / rate, weights.totals) + TINY
    for block, later in weights.blocks():
        for row in block:
            total.add(power, row)
            power, before = power @ step, power
            work += power.nnz + _STEP_OVERHEAD
        steps += _BLOCK
        progress.advance("Summing over periods", steps)
        moving = abs(power - before) - ROUNDING * power
        unsettled = min(1.0, steps * max(0.0, moving.data.max(initial=0.0)))
        lost = float(np.minimum(later / scale, 1).max()) * unsettled
        if any(work >= spent and lost <= allowed for spent, allowed in _PATIENCE):
            if np.isinf(later).any():
                power.data[power.data < _LEFT_BEHIND] = 0
                power.eliminate_zeros()
            total.add(power, later)
            break
        if work > _MOST_WORK or steps >= _MOST_STEPS or total.totals[0].nnz > _MOST_ENTRIES:
            raise NotExactError(
                f"a period of clock {clock_names(chain.graph, level.clocks)} needs too many "
                f"steps of uniformization on its {size:,} states"
            )
    parts = [matrix.tocoo() for matrix in total.settle()]
    columns = [activities[part.col] for activities, part in zip(subchain.activities(level), parts)]
    rows, values = np.concatenate([p.row for p in parts]), np.concatenate([p.data for p in parts])
    error = weights.error + EPSILON * min(steps, 100 + rate * scale[0])
    return Summed(rows, np.concatenate(columns), values, error, lost)
