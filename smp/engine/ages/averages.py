"""Long-run rates on one grid, by the renewal-reward theorem over the chain of nodes."""

from __future__ import annotations

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from smp.arrays import Floats, Indices, Mask, Sparse
from smp.engine.ages.axes import Grid, basis
from smp.engine.ages.modes import ABSORBED, AxisKey
from smp.engine.ages.nodes import NodeChain
from smp.engine.transient.piecewise import legendre
from smp.errors import NotExactError
from smp.linalg.connectivity import closed_classes
from smp.linalg.signed import SignedChain
from smp.rounding import MARGIN, NOISE

_RARELY = 1e-10  # the share of sojourns that may meet an error, at ages that only the grid reaches
_TIMELESS = 1e-9  # of the shortest scale: a mean sojourn this short takes no time


class RateQuery(NamedTuple):
    """Outputs (activity, output), the first being time. One more counts the exits from `alive`."""

    outputs: Floats
    alive: Mask | None = None


@cache
def _left_out(degree: int, lower: int) -> Floats:
    """Maps values at a panel's nodes to what interpolation of a lower degree misses of them."""
    fine, coarse = basis(degree), basis(lower)
    down = legendre(coarse.nodes, degree + 1).T @ fine.to_nodes
    return np.asarray(
        np.eye(degree + 1) - legendre(fine.nodes, lower + 1).T @ coarse.to_nodes @ down
    )


class RenewalCycle(NamedTuple):
    """A ratio of long-run totals over some nodes: a closed class, or the way into those."""

    nodes: Indices
    chain: SignedChain  # with one more node at the end, if it starts afresh
    rewards: Floats
    base: Floats
    weight: float

    def ratios(self, refined: bool = True) -> Floats:
        shares = self.chain.stationary[not refined]
        return np.asarray(shares @ self.rewards / (shares @ self.base))


def _among(onward: Sparse, nodes: Indices) -> Sparse:
    return onward[nodes][:, nodes]


def _restarting(onward: Sparse, leaving: Floats, first: Floats) -> SignedChain:
    """The chain that goes through one more node and starts afresh, whenever it leaves these."""
    rows = sparse.hstack([onward, sparse.csr_array(leaving[:, None])], format="csr")
    return SignedChain(
        sparse.vstack([rows, sparse.csr_array(np.append(first, 0)[None])], format="csr")
    )


class GridRates:
    """The rates of a query's outputs. On leaving `alive`, the process starts afresh."""

    def __init__(self, grid: Grid, nodes: NodeChain, query: RateQuery) -> None:
        self.grid, self.nodes, process = grid, nodes, grid.process
        self.onward, self.gone, self.first = nodes.onward, nodes.gone, np.zeros(nodes.size)
        for mode, share in process.first.items():
            if mode != ABSORBED:
                self.first[grid.first[mode]] += share
        if query.alive is not None:
            alive = np.repeat(
                query.alive[[mode.state for mode in process.modes]], np.diff(grid.first)
            )
            self.gone, self.first = self.gone + self.onward @ ~alive, self.first * alive
            self.onward = self.onward.copy()
            self.onward.data *= alive[self.onward.indices]
            self.onward.eliminate_zeros()
        self.rewards = np.column_stack([nodes.activities @ query.outputs, self.gone])
        onward = self.onward
        source = np.repeat(np.arange(nodes.size, dtype=np.int32), np.diff(onward.indptr))
        going = np.flatnonzero(self.gone > 0).astype(np.int32)
        ends = (
            np.append(source, going),
            np.append(onward.indices, np.full(len(going), nodes.size, np.int32)),
        )
        label, found = closed_classes(nodes.size + 1, *ends, np.flatnonzero(self.first))
        self.label, self.passing = label[:-1], np.flatnonzero((found & (label < 0))[:-1])
        self.classes = np.unique(self.label[self.label >= 0]).tolist()
        self.visits = np.zeros(nodes.size)  # how often each node is met, in some proportion
        self.cycles = self._cycles()
        for cycle in self.cycles:
            self.visits[cycle.nodes] += cycle.chain.stationary[0][: len(cycle.nodes)]

    @cached_property
    def _leaving(self) -> Floats:
        return np.asarray((self.onward @ (self.label >= 0) + self.gone)[self.passing])

    @cached_property
    def _way_in(self) -> tuple[SignedChain, Floats]:
        """The chain of the passing nodes, and their mean visits."""
        leaving, first = self._leaving, self.first[self.passing]
        chain = _restarting(_among(self.onward, self.passing), leaving, first)
        shares = chain.stationary[0]
        with np.errstate(all="ignore"):
            return chain, shares[:-1] * first.sum() / (shares[:-1] @ leaving)

    @property
    def totals(self) -> Floats:
        """The outputs before a closed class is entered."""
        return (
            np.asarray(self._way_in[1] @ self.rewards[self.passing])
            if len(self.passing)
            else 0 * self.rewards[0]
        )

    def _cycles(self) -> list[RenewalCycle]:
        onward, passing, cycles = self.onward, self.passing, []
        gains = np.zeros(self.rewards.shape)
        entries = self.first
        if len(passing) and len(self.classes) > 1:
            entries = entries + self._way_in[1] @ onward[passing]
        for label in self.classes:
            own = np.flatnonzero(self.label == label)
            weight = float(entries[own].sum()) if len(self.classes) > 1 else 1.0
            rewards = self.rewards[own]
            cycles.append(
                RenewalCycle(own, SignedChain(_among(onward, own)), rewards, rewards[:, 0], weight)
            )
            shares = cycles[-1].chain.stationary[0]
            if not abs(shares @ rewards[:, 0]) > _TIMELESS * self.grid.process.clocks.scales.min():
                self.visits[own] = 1 / len(own)
                self._raise_errors()
                raise self._timeless(own)
            gains[own] = cycles[-1].ratios()
        if len(passing):
            # Where there is a closed class, this cycle only shows the error of the ways into them.
            rewards = (onward @ gains)[passing] if self.classes else self.rewards[passing]
            base = self._leaving if self.classes else rewards[:, 0]
            padded = np.vstack([rewards, 0 * rewards[:1]]), np.append(base, 0)
            cycles.append(RenewalCycle(passing, self._way_in[0], *padded, float(not self.classes)))
        return cycles

    def _timeless(self, nodes: Indices) -> Exception:
        process = self.grid.process
        modes = [
            process.modes[k]
            for k in np.unique(np.searchsorted(self.grid.first, nodes, "right") - 1)
        ]
        if any(mode.axes for mode in modes):
            return NotExactError("events come ever faster as an age grows")
        return process.graph.timeless_loop(np.unique([mode.state for mode in modes]))

    def rates(self, refined: bool = True) -> Floats:
        return np.asarray(sum(cycle.weight * cycle.ratios(refined) for cycle in self.cycles))

    def activities(self) -> Floats:
        """The long-run rate of every activity."""
        pace = np.zeros(self.nodes.size)
        for cycle in self.cycles[: len(self.classes)]:
            shares = cycle.chain.stationary[0]
            pace[cycle.nodes] = cycle.weight * shares / (shares @ cycle.base)
        return np.asarray(pace @ self.nodes.activities)

    def transient_activities(self) -> Floats:
        """The total of every activity before a closed class is entered."""
        visits = np.zeros(self.nodes.size)
        if len(self.passing):
            visits[self.passing] = self._way_in[1]
        return np.asarray(visits @ self.nodes.activities)

    def _raise_errors(self) -> None:
        rarely = _RARELY if self.grid.process.dimension else 0.0
        for chances, error in self.nodes.troubles():
            if abs(self.visits @ chances) > rarely:
                raise error

    def raise_troubles(self) -> None:
        self._raise_errors()
        if not self.lost() < MARGIN:
            node, process = np.abs(self.visits * self.nodes.lost[1]).argmax(), self.grid.process
            mode = process.modes[np.searchsorted(self.grid.first, node, "right") - 1]
            raise NotExactError(
                f"a stay in state '{process.graph.state_name(mode.state)}' may never end"
            )

    def beyond(self, key: AxisKey) -> float:
        """The share of sojourns that land past the end of an axis."""
        return float(abs(self.visits @ self.nodes.beyond(key)))

    def lost(self) -> float:
        """The share of the time in sojourns that were given up."""
        return float(
            np.abs(self.visits) @ self.nodes.lost[1] / abs(self.visits @ self.rewards[:, 0])
        )

    def indicators(self, lower: int) -> dict[AxisKey, Floats]:
        """(panel, output): how far each panel would move the rates, were it of a lower degree."""
        grid, missed = self.grid, _left_out(self.grid.degree, lower)
        outputs = self.rewards.shape[1]
        found = {
            key: np.zeros((len(axis.edges) - 1, self.rewards.shape[1]))
            for key, axis in grid.axes.items()
        }
        for cycle in self.cycles[: None if len(self.classes) != 1 else 1]:
            shares, ratios = cycle.chain.stationary[0], cycle.ratios()
            weights, biases = np.zeros(self.nodes.size), np.zeros(self.rewards.shape)
            gaps = cycle.rewards - np.outer(cycle.base, ratios)
            varies = np.abs(gaps).max(axis=0) > NOISE * np.abs(cycle.rewards).max(axis=0)
            if varies.any():
                biases[np.ix_(cycle.nodes, varies)] = cycle.chain.biases(gaps[:, varies])[
                    : len(cycle.nodes)
                ]
            weights[cycle.nodes] = (
                shares[: len(cycle.nodes)] / (shares @ cycle.base) * (cycle.weight or 1)
            )
            for mode, cells, begin, end in zip(
                grid.process.modes, grid.cells, grid.first, grid.first[1:]
            ):
                shape = [*cells, *[grid.degree + 1] * len(cells), -1]
                for axis, key in enumerate(mode.axes):
                    along = len(cells) + axis
                    left = np.moveaxis(
                        np.tensordot(missed, biases[begin:end].reshape(shape), (1, along)), 0, along
                    )
                    terms = (left * weights[begin:end].reshape(shape)).reshape(
                        [*cells, -1, outputs]
                    )
                    by_cell = np.moveaxis(np.abs(terms.sum(axis=-2)), axis, 0)
                    found[key] += by_cell.reshape(by_cell.shape[0], -1, outputs).sum(axis=1)
        return found
