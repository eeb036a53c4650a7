"""Transient distributions of a large stiff chain, by a shift-and-invert Krylov method.

Time is cut into windows of growing width, so the cost grows with the logarithm of the time. In each
window the Arnoldi process builds a Krylov space of the resolvent (van den Eshof and Hochbruck, SIAM
J. Sci. Comput. 27, 2006). Each state is scaled by a rough bound on its probability, so that rare
states keep their relative accuracy.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from smp import progress
from smp.arrays import Floats, Sparse
from smp.errors import NotExactError
from smp.linalg.exponential import propagate_sparse
from smp.linalg.lu import Factors, factors_of, sweeps_of
from smp.rounding import EPSILON, NOISE, TINY

_FIRST_STEPS = 200.0  # steps of uniformization first, in which the fastest transients decay
_FIRST_WHOLE_STEPS = 3000.0  # the same for a DTMC, whose windows cannot be as narrow
_WINDOW = 10.0  # the width of a window over the time at which it begins
_SHIFT = 0.1  # the resolvent's step, as a fraction of the window
_MOST_VECTORS = 48
_BATCH = 4  # Arnoldi steps between two estimates of the error
_TOLERANCE = 2e-10  # the error in one window, relative to each state's scale
_LEAST_SCALE = 1e-40  # a smaller probability is held to an absolute accuracy
_RESIDUAL = 1e-13
_MOST_ITERATIONS = 120
_MOST_FACTORING = 1e12  # multiply-adds
_MOST_WINDOWS = 200

_Solution = Callable[[Floats, Floats], tuple[Floats, Floats]]
# A method for short times. Given times and readings, it returns the outputs, their integrals, and
# the errors of both.
_Opening = Callable[[Floats, Sparse], Floats]


class _Resolvent:
    """Solves (I - step Q) x = b by GMRES with a Gauss-Seidel preconditioner, or else by LU."""

    def __init__(self, generator: Sparse, step: float, is_hard: bool) -> None:
        self.matrix = sparse.csr_array(sparse.eye_array(generator.shape[0]) - step * generator)
        self.diagonal, self.sides = self.matrix.diagonal(), sweeps_of(self.matrix)
        self.factors: Factors | None = None
        if is_hard:
            self._factor()

    def _factor(self) -> None:
        self.factors = factors_of(self.matrix, _MOST_FACTORING)
        if self.factors is None:
            raise NotExactError("the chain is stiff, and too large for a sparse LU factorisation")

    def sweep(self, side: Floats) -> Floats:
        """One symmetric Gauss-Seidel sweep. Its terms are positive, so it is a lower bound."""
        return np.asarray(self.sides[1].solve(self.diagonal * self.sides[0].solve(side)))

    def __call__(self, side: Floats, scale: Floats) -> Floats:
        """Both `side` and the answer are in units of `scale`."""
        if self.factors is None:

            def product(x: Floats) -> Floats:
                return self.sweep(self.matrix @ (scale * x)) / scale

            swept = LinearOperator(self.matrix.shape, product, dtype=float)
            right = self.sweep(scale * side) / scale
            x, failed = gmres(swept, right, rtol=_RESIDUAL, restart=_MOST_ITERATIONS, maxiter=2)
            if not failed:
                return np.asarray(x)
            self._factor()
        assert self.factors is not None
        return np.asarray(self.factors.solve(scale * side) / scale)

    def scale_of(self, vector: Floats) -> Floats:
        """A rough upper bound on each state's probability over the next few steps."""
        scale = later = vector + _LEAST_SCALE
        for _ in range(6):
            for _ in range(4):
                scale = np.maximum(scale, scale + self.sweep(later - self.matrix @ scale))
            later = np.abs(self(later / scale, scale)) * scale
            scale = np.maximum(scale, later)
        return scale


def _projected_generator(hessenberg: Floats) -> Floats:
    """The generator in the Krylov basis, with an extra column that integrates the solution."""
    matrix = np.pad(np.eye(len(hessenberg)) - np.linalg.inv(hessenberg), (0, 1))
    matrix[0, -1] = 1
    return matrix


def _small_solution(hessenberg: Floats, spans: Floats) -> tuple[Floats, Floats]:
    """The coefficients of the solution and of its integral, at times in units of the step."""
    matrix = _projected_generator(hessenberg)
    with np.errstate(all="ignore"):
        columns = np.array([linalg.expm(span * matrix)[:-1, [0, -1]] for span in spans])
    return columns[..., 0], columns[..., 1]


def _small_powers(step: float, hessenberg: Floats, spans: Floats) -> tuple[Floats, Floats]:
    """As `_small_solution`, for a DTMC. It squares P - I in place of P, which loses no digits."""
    rise, counts = _projected_generator(hessenberg) / step, np.rint(spans * step)
    columns = np.tile(np.eye(len(rise))[:, [0, -1]], (len(spans), 1, 1))
    with np.errstate(all="ignore"):
        while counts.any():
            counts, odd = np.divmod(counts, 2.0)
            columns[odd > 0] += rise @ columns[odd > 0]
            rise = 2 * rise + rise @ rise
    return columns[:, :-1, 0], columns[:, :-1, 1]


def _arnoldi(
    resolvent: _Resolvent, vector: Floats, scale: Floats, solution: _Solution
) -> tuple[Floats, Floats, float] | None:
    """A basis (vector, state), its Hessenberg matrix, and the error relative to `scale`.

    Returns None if the solution over the window does not converge.
    """
    basis = np.zeros((_MOST_VECTORS + 1, len(vector)))
    hessenberg = np.zeros((_MOST_VECTORS + 1,) * 2)
    norm = float(np.linalg.norm(vector / scale))
    basis[0], before, gap = vector / scale / norm, None, np.inf
    probes = np.array([0.01, 0.1, 0.4, 1.0]) / _SHIFT
    for count in range(1, _MOST_VECTORS + 1):
        new = resolvent(basis[count - 1], scale)
        for _ in range(2):  # Gram-Schmidt, with reorthogonalisation
            projections = basis[:count] @ new
            new = new - projections @ basis[:count]
            hessenberg[:count, count - 1] += projections
        hessenberg[count, count - 1] = rest = float(np.linalg.norm(new))
        is_invariant, square = rest < NOISE, hessenberg[:count, :count]
        basis[count] = new / max(rest, TINY)
        if count % _BATCH == 0 or is_invariant:
            values = norm * solution(square, probes)[0] @ basis[:count]
            if before is not None:
                gap = np.max(np.abs(values - before) / np.maximum(np.abs(values), 1))
            if is_invariant or gap < _TOLERANCE:
                rounding = EPSILON * np.abs(np.linalg.inv(square)).max() / _SHIFT
                error = (0.0 if is_invariant else gap) + 100 * _RESIDUAL + rounding
                return norm * basis[:count] * scale, square, float(error)
            before = values
    return None


def propagate_stiff(
    initial: Floats, into: Sparse, outflow: Floats, times: Floats, readings: Sparse
) -> Floats:
    """The outputs (time, output) of a CTMC, their integrals, and then the errors of both."""

    def opening(early: Floats, weights: Sparse) -> Floats:
        *values, error = propagate_sparse(initial, into, outflow, early, weights)
        return np.concatenate([values, error * np.abs(values)])

    generator = sparse.csr_array(into - sparse.diags_array(outflow))
    return _by_windows(opening, generator, _FIRST_STEPS / outflow.max(), times, readings, False)


def propagate_steps(
    opening: _Opening, into: Sparse, exits: Floats, counts: Floats, readings: Sparse
) -> Floats:
    """As `propagate_stiff`, for a DTMC. The rows of `into` hold the steps into each state."""
    moves = into - sparse.diags_array(into.diagonal())
    generator = sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=0) + exits))
    return _by_windows(opening, generator, _FIRST_WHOLE_STEPS, counts, readings, True)


def _by_windows(
    opening: _Opening, generator: Sparse, now: float, times: Floats, readings: Sparse, is_dtmc: bool
) -> Floats:
    result = np.zeros((4, len(times), readings.shape[0]))
    if (early := times <= now).any():
        result[:, early] = opening(times[early], readings)
    every = sparse.eye_array(generator.shape[0], format="csr")
    vector, spent, errors, _ = opening(np.array([now]), every)[:, 0]
    error = float(errors.max() / max(vector.max(), TINY))
    total, slack, width, is_hard = readings @ spent, 0 * result[0, 0], _WINDOW * now, False
    for _ in range(_MOST_WINDOWS):
        if now >= times.max() or not vector.max() > TINY:
            result[1, times > now], result[3, times > now] = total, error * np.abs(total) + slack
            return result
        width = min(width, 1.001 * times.max() - now)
        if is_dtmc and (width := float(np.ceil(width))) < min(_FIRST_STEPS, times.max() - now):
            break  # the chain is periodic, or plain steps would be quicker
        solution = partial(_small_powers, _SHIFT * width) if is_dtmc else _small_solution
        step, resolvent = _SHIFT * width, _Resolvent(generator, _SHIFT * width, is_hard)
        scale = resolvent.scale_of(vector)
        window = _arnoldi(resolvent, vector, scale, solution)
        is_hard = resolvent.factors is not None
        if window is None:
            width /= 4
            continue
        basis, hessenberg, local_error = window
        inside = np.flatnonzero((times > now) & (times <= now + width))
        spans = np.append(times[inside] - now, width)
        values, integrals = solution(hessenberg, spans / step)
        read, sizes = (readings @ basis.T).T, local_error * (abs(readings) @ scale)
        at, so_far = values @ read, total + step * integrals @ read
        bounds = error * np.abs(at) + sizes, error * np.abs(so_far) + slack + np.outer(spans, sizes)
        result[:, inside] = np.array([at, so_far, *bounds])[:, :-1]
        vector = np.maximum(values[-1] @ basis, 0)
        # An error relative to the scale may be large for a probability that has since fallen.
        error += local_error * min(scale @ (vector > 0) / max(vector.sum(), TINY), 1 / EPSILON)
        total, slack, now = so_far[-1], slack + width * sizes, now + width
        width = min(4 * width if width < now / 2 else np.inf, _WINDOW * now)
        progress.advance("Stepping through time", now, times.max())
    raise NotExactError("the state probabilities keep oscillating, so the Krylov method fails")
