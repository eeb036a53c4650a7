"""Triangular factors of a sparse matrix whose diagonal dominates, so that no row is swapped."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from smp.arrays import Floats, Indices, Sparse

_ALWAYS_FACTORED = 5000  # states


class Factors(NamedTuple):
    triangles: Any
    order: Indices

    def solve(self, side: Floats, way: str = "N") -> Floats:
        """With the matrix, or with its transpose if `way` is "T"."""
        found = np.empty_like(side)
        found[self.order] = self.triangles.solve(side[self.order], way)
        return found


def factors_of(matrix: Sparse, budget: float) -> Factors | None:
    """None if they would cost more multiply-adds than `budget`."""
    order: Indices = np.arange(matrix.shape[0])
    ordering = "MMD_AT_PLUS_A"
    # Minimum degree cannot foretell its cost, and is quadratic where many transitions enter one
    # state.
    if len(order) > _ALWAYS_FACTORED:
        from smp.linalg.sparse import elimination_order

        if (
            plan := elimination_order(sparse.csr_array(abs(matrix) + abs(matrix.T)), [0], budget)
        ) is None:
            return None
        order, ordering = plan.order, "NATURAL"
        matrix = sparse.csr_array(matrix)[order][:, order]
    options = {"SymmetricMode": True}
    return Factors(splu(sparse.csc_array(matrix), ordering, 0, options=options), order)


def sweeps_of(matrix: Sparse) -> list[Any]:
    """Solvers for the lower and the upper triangle, which make Gauss-Seidel sweeps."""
    sides = (sparse.csc_array(side(matrix)) for side in (sparse.tril, sparse.triu))
    return [splu(side, "NATURAL", 0, relax=1, panel_size=1) for side in sides]
