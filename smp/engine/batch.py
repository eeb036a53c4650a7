"""Chains that share one graph and differ only in their numbers, which are solved together."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from smp.arrays import Floats
from smp.distributions.base import Distribution, stack
from smp.engine.regeneration.points import structure_of
from smp.linalg.options import SINGLE_SOLVE, SolverOptions
from smp.statespace.graph import Chain


class Batch:
    def __init__(self, chains: Sequence[Chain], options: SolverOptions = SINGLE_SOLVE) -> None:
        self.chains, self.graph, self.options = chains, chains[0].graph, options
        self.structure = structure_of(self.graph)
        single = len(chains) == 1
        self.weight = chains[0].weight[None] if single else np.array([c.weight for c in chains])
        self.initial = np.array([chain.initial for chain in chains])
        self._distributions: dict[int, Distribution] = {}

    def __len__(self) -> int:
        return len(self.chains)

    def distribution(self, clock: int) -> Distribution:
        """A clock's distribution, with a row for each chain."""
        if clock not in self._distributions:
            each = (chain.distributions[clock] for chain in self.chains)
            self._distributions[clock] = stack([*filter(None, each)])
        return self._distributions[clock]

    @cached_property
    def exact_means(self) -> frozenset[int]:
        """The clocks whose mean has a closed form in every chain."""
        each = {c: [chain.distributions[c] for chain in self.chains] for c in self.graph.clocks}
        return frozenset(c for c in each if all(d and d.has_exact_mean for d in each[c]))

    def first_rows(self) -> Floats:
        """The initial distribution (batch, regeneration state)."""
        initial = np.zeros((len(self), len(self.structure.starts)))
        initial[:, self.structure.row[self.graph.starts]] = self.initial
        return initial
