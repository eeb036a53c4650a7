"""The stationary weights and the biases of an irreducible chain whose weights may be negative.

State reduction needs positive weights, so this factors, or iterates, and then refines. A diagonal
is summed from its row, which keeps a small chance of leaving. The bias is the solution of Poisson's
equation (Puterman, Markov Decision Processes, 1994, chapter 8).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from smp.arrays import Floats, Sparse
from smp.errors import NotExactError
from smp.rounding import EPSILON

_MOST_DENSE = 1200
_MOST_FILL = 2e5  # weights, up to which a larger chain is factored all the same
_RESIDUAL = 1e-11  # relative, at which an iteration stops
_ROUGH_RESIDUAL = 1e-5  # the same for a bias, which only guides refinement
_SWEEPS = 12  # plain steps of the chain, after which small weights follow from the large ones


class SignedChain:
    def __init__(self, weights: Sparse) -> None:
        self.size = weights.shape[0]
        self.is_factored = self.size <= _MOST_DENSE or weights.nnz <= _MOST_FILL
        if self.size <= _MOST_DENSE:
            self.moves = weights.toarray()
            np.fill_diagonal(self.moves, 0)
        else:
            self.moves = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
        self.outflow = self.moves.sum(axis=1)
        self.scale = abs(self.moves).sum(axis=1) if self.size > 1 else np.ones(1)

    @cached_property
    def _inverse(self) -> Callable[[Floats, bool], Floats]:
        if self.size <= _MOST_DENSE:
            matrix = (np.diag(self.outflow) - self.moves) / self.scale[:, None]
            matrix[:, 0] = 1
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a singular matrix shows in the error
                dense = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
            return lambda side, left: linalg.lu_solve(dense, side, int(left), check_finite=False)
        from scipy.sparse.linalg import splu

        matrix = sparse.diags_array(1 / self.scale) @ (
            sparse.diags_array(self.outflow) - self.moves
        )
        try:
            factors = splu(sparse.hstack([np.ones((self.size, 1)), matrix[:, 1:]], format="csc"))
        except RuntimeError:
            raise NotExactError("the equations over its ages are singular") from None
        return lambda side, left: factors.solve(side, "T" if left else "N")

    def _times(self, vector: Floats, from_left: bool) -> Floats:
        """The product with the scaled generator, whose first column is replaced by ones."""
        if from_left:
            scaled = vector / self.scale
            return np.append(vector.sum(), (scaled * self.outflow - scaled @ self.moves)[1:])
        rest = np.append(0, vector[1:])
        return np.asarray((self.outflow * rest - self.moves @ rest) / self.scale + vector[0])

    def _solved(self, side: Floats, from_left: bool, residual: float) -> Floats:
        if self.is_factored:
            return self._inverse(side, from_left)
        from scipy.sparse.linalg import LinearOperator, gmres

        shape = (self.size, self.size)
        operator = LinearOperator(shape, lambda v: self._times(v, from_left), dtype=float)
        found, failed = gmres(operator, side, rtol=residual, restart=150, maxiter=3)
        if failed and from_left:
            raise NotExactError("the equations over its ages converge too slowly")
        return np.asarray(found)

    @cached_property
    def stationary(self) -> tuple[Floats, Floats]:
        """Weights that sum to 1, and the same before their last refinement."""
        side = np.eye(1, self.size)[0]
        before = found = self._solved(side, True, _RESIDUAL)
        for _ in range(2):
            before = found
            if self.is_factored:
                found = found + self._solved(side - self._times(found, True), True, EPSILON)
            for _ in range(_SWEEPS * (not self.is_factored)):
                scaled = found / self.scale
                found = scaled @ self.moves + (found - scaled * self.outflow)
        return found / self.scale / (found / self.scale).sum(), before / self.scale / (
            before / self.scale
        ).sum()

    def biases(self, rewards: Floats) -> Floats:
        """For rewards (node, column) whose stationary mean is 0: their totals from each node."""
        # Columns are often multiples of one another, as are those of a share and the rest.
        sizes = np.cos(np.arange(self.size)) @ rewards
        units = rewards / np.where(sizes, sizes, 1)
        marks = [f"{mark:.6e}" for mark in np.sin(np.arange(self.size)) @ units]
        _, first, which = np.unique(marks, return_index=True, return_inverse=True)
        found = np.array(
            [self._solved(own / self.scale, False, _ROUGH_RESIDUAL) for own in units.T[first]]
        )
        found[:, 0] = 0
        return np.asarray(found[which].T * sizes)
