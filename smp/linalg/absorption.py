"""What a chain gathers from every state until it is absorbed."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from smp.arrays import Floats, Sparse
from smp.errors import AccuracyError
from smp.linalg.dense import resolvent
from smp.linalg.lu import factors_of, sweeps_of
from smp.rounding import EPSILON

_DENSE_UP_TO = 300  # states
_CHEAP_WORK, _MOST_WORK = 3e9, 1e12  # multiply-adds
_RESIDUAL = 1e-13
_BLUR = 1e-10  # the error of an iterated answer, beside its greatest entry
_RESTART, _MOST_RESTARTS = 60, 10
_LEAK = 4 * EPSILON  # so that no pivot cancels to 0


class Absorbing:
    """Solves with diag(outflow) - moves, where the rows of `moves` are the rates out of states.

    Sums of positive terms keep their relative accuracy, unless there is a `blur`.
    """

    def __init__(self, moves: Sparse, exits: Floats) -> None:
        self.outflow, self.blur = moves.sum(axis=1) + exits, 0.0
        self._inverse, self._factors, self._sweep = None, None, None
        if len(exits) <= _DENSE_UP_TO:
            self._inverse = resolvent(moves.toarray(), exits)
            return
        steps = sparse.diags_array(1 / self.outflow) @ moves
        self._matrix = sparse.csc_array((1 + _LEAK) * sparse.eye_array(len(exits)) - steps)
        self._factors = factors_of(self._matrix, _CHEAP_WORK)
        if self._factors is None:
            self._sweep, self.blur = sweeps_of(self._matrix), _BLUR

    def _solved(self, side: Floats, way: str) -> Floats:
        if self._factors is None:
            if (found := self._iterated(side, way)) is not None:
                return found
            self._factors = factors_of(self._matrix, _MOST_WORK)
        if self._factors is None:
            raise AccuracyError(
                f"this chain of {len(side):,} states mixes too slowly for iteration, and fills in "
                "too much for elimination; count alike units in one variable"
            )
        return self._factors.solve(side, way)

    def _iterated(self, side: Floats, way: str) -> Floats | None:
        assert self._sweep is not None
        matrix, (one, other) = self._matrix, self._sweep
        if way == "T":
            matrix, one, other = matrix.T, other, one
        sweep = LinearOperator(
            matrix.shape, lambda x: other.solve(one.solve(x, way), way), dtype=float
        )
        # With the sweeps on the right, the residual is that of the answer itself.
        swept = LinearOperator(matrix.shape, lambda x: matrix @ (sweep @ x), dtype=float)
        found = (
            sweep @ gmres(swept, side, rtol=_RESIDUAL, restart=_RESTART, maxiter=_MOST_RESTARTS)[0]
        )
        is_good = np.abs(matrix @ found - side).max() <= 100 * _RESIDUAL * np.abs(found).max()
        return np.asarray(found) if is_good else None

    def totals(self, income: Floats) -> Floats:
        """From each state, of an income for each unit of time."""
        if self._inverse is not None:
            return np.asarray(self._inverse @ income)
        return self._solved(income / self.outflow, "N") if income.any() else income

    def visits(self, first: Floats) -> Floats:
        """To each state, from these."""
        if self._inverse is not None:
            return np.asarray(first @ self._inverse * self.outflow)
        return self._solved(first, "T")
