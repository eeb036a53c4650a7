"""Sparse LU factors of a diagonally dominant matrix, which needs no pivoting."""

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

    def solve(self, side: Floats, trans: str = "N") -> Floats:
        """Solve with the matrix, or with its transpose if `trans` is "T"."""
        solution = np.empty_like(side)
        solution[self.order] = self.triangles.solve(side[self.order], trans)
        return solution


def factors_of(matrix: Sparse, budget: float) -> Factors | None:
    """The LU factors, or None if they would cost more than `budget` multiply-adds."""
    order: Indices = np.arange(matrix.shape[0])
    ordering = "MMD_AT_PLUS_A"
    # The minimum degree ordering cannot predict its cost, and takes quadratic time where many
    # transitions enter one state. A large matrix is therefore ordered by nested dissection.
    if len(order) > _ALWAYS_FACTORED:
        from smp.linalg.sparse import elimination_order

        links = sparse.csr_array(abs(matrix) + abs(matrix.T))
        if (dissection := elimination_order(links, [0], budget)) is None:
            return None
        order, ordering = dissection.order, "NATURAL"
        matrix = sparse.csr_array(matrix)[order][:, order]
    options = {"SymmetricMode": True}
    return Factors(splu(sparse.csc_array(matrix), ordering, 0, options=options), order)


def sweeps_of(matrix: Sparse) -> list[Any]:
    """Solvers for the lower and the upper triangle, which make Gauss-Seidel sweeps."""
    sides = (sparse.csc_array(side(matrix)) for side in (sparse.tril, sparse.triu))
    return [splu(side, "NATURAL", 0, relax=1, panel_size=1) for side in sides]
