"""Expected rewards and visits until absorption, by solves with the fundamental matrix.

See Kemeny and Snell, Finite Markov Chains, 1960, chapter 3. A small chain is inverted by GTH
elimination. A larger one is factored if that is cheap, and is otherwise solved by GMRES (Saad and
Schultz, SIAM J. Sci. Stat. Comput. 7, 1986) with a symmetric Gauss-Seidel preconditioner.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from smp.arrays import Floats, Sparse
from smp.errors import AccuracyError
from smp.linalg.gth import resolvent
from smp.linalg.lu import factors_of, sweeps_of
from smp.rounding import EPSILON

_DENSE_UP_TO = 300  # states
_CHEAP_WORK, _MOST_WORK = 3e9, 1e12  # multiply-adds
_RESIDUAL = 1e-13
_GMRES_ERROR = 1e-10  # the error of an iterative solution, relative to its largest entry
_RESTART, _MOST_RESTARTS = 60, 10
_LEAK = 4 * EPSILON  # added to the diagonal, so that no pivot cancels to 0


class AbsorbingChain:
    """Solves linear systems in diag(outflow) - moves; the rows of `moves` are the source states.

    `error` is 0 for a direct method. For GMRES it is the error relative to the largest entry.
    """

    def __init__(self, moves: Sparse, exits: Floats) -> None:
        self.outflow, self.error = moves.sum(axis=1) + exits, 0.0
        self._inverse, self._factors, self._sweep = None, None, None
        if len(exits) <= _DENSE_UP_TO:
            self._inverse = resolvent(moves.toarray(), exits)
            return
        steps = sparse.diags_array(1 / self.outflow) @ moves
        self._matrix = sparse.csc_array((1 + _LEAK) * sparse.eye_array(len(exits)) - steps)
        self._factors = factors_of(self._matrix, _CHEAP_WORK)
        if self._factors is None:
            self._sweep, self.error = sweeps_of(self._matrix), _GMRES_ERROR

    def _solved(self, side: Floats, trans: str) -> Floats:
        if self._factors is None:
            if (solution := self._iterated(side, trans)) is not None:
                return solution
            self._factors = factors_of(self._matrix, _MOST_WORK)
        if self._factors is None:
            raise AccuracyError(
                f"this chain of {len(side):,} states mixes too slowly for iteration, and fills in "
                "too much for elimination; count identical units in one variable"
            )
        return self._factors.solve(side, trans)

    def _iterated(self, side: Floats, trans: str) -> Floats | None:
        assert self._sweep is not None
        matrix, (inner, outer) = self._matrix, self._sweep
        if trans == "T":
            matrix, inner, outer = matrix.T, outer, inner

        def precondition(x: Floats) -> Floats:
            return np.asarray(outer.solve(inner.solve(x, trans), trans))

        # With the preconditioner on the right, the residual is that of the solution itself.
        swept = LinearOperator(matrix.shape, lambda x: matrix @ precondition(x), dtype=float)
        y = gmres(swept, side, rtol=_RESIDUAL, restart=_RESTART, maxiter=_MOST_RESTARTS)[0]
        x = precondition(y)
        is_good = np.abs(matrix @ x - side).max() <= 100 * _RESIDUAL * np.abs(x).max()
        return x if is_good else None

    def totals(self, rewards: Floats) -> Floats:
        """The expected reward until absorption from each state, given the reward rates."""
        if self._inverse is not None:
            return np.asarray(self._inverse @ rewards)
        return self._solved(rewards / self.outflow, "N") if rewards.any() else rewards

    def visits(self, initial: Floats) -> Floats:
        """The expected number of visits to each state, from an initial distribution."""
        if self._inverse is not None:
            return np.asarray(initial @ self._inverse * self.outflow)
        return self._solved(initial, "T")
