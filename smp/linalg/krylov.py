"""Transient distributions of a large stiff chain, at a cost that grows with the log of the time.

Each window of time has a Krylov space of the resolvent (van den Eshof and Hochbruck, SIAM J. Sci.
Comput. 27, 2006). States are scaled by their likely sizes, so rare ones keep their digits.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from smp import progress
from smp.arrays import Floats, Sparse
from smp.errors import NotExactError
from smp.linalg.exponential import propagate_sparse
from smp.rounding import EPSILON, NOISE, TINY

_FIRST_STEPS = 200.0  # of uniformization, which takes the chain past its fastest modes
_WINDOW = 10.0  # times the time so far
_SHIFT = 0.1  # the resolvent's step, as a share of the window
_MOST_VECTORS = 48
_BATCH = 4  # vectors between two looks at the error
_TOLERANCE = 2e-10  # beside each state's scale, in one window
_LEAST_SCALE = 1e-40  # a smaller probability is held to an absolute accuracy
_RESIDUAL = 1e-13
_MOST_ITERATIONS = 120
_MOST_FACTORED = 40_000  # states
_MOST_WINDOWS = 200


class _Resolvent:
    """Solves (I - step Q) x = b: by GMRES with Gauss-Seidel sweeps, or else by factors."""

    def __init__(self, generator: Sparse, step: float, is_hard: bool) -> None:
        self.matrix = sparse.csr_array(sparse.eye_array(generator.shape[0]) - step * generator)
        self.diagonal, self.factors = self.matrix.diagonal(), None
        self.sides = [
            splu(sparse.csc_array(side(self.matrix)), "NATURAL", 0, relax=1, panel_size=1)
            for side in (sparse.tril, sparse.triu)
        ]
        if is_hard:
            self._factor()

    def _factor(self) -> None:
        if len(self.diagonal) > _MOST_FACTORED:
            raise NotExactError("the chain is too stiff and too large for its resolvent")
        self.factors = splu(sparse.csc_array(self.matrix), "MMD_AT_PLUS_A", 0)

    def sweep(self, side: Floats) -> Floats:
        """Forwards and backwards. It gives a lower bound, and has only positive terms."""
        return np.asarray(self.sides[1].solve(self.diagonal * self.sides[0].solve(side)))

    def __call__(self, side: Floats, scale: Floats) -> Floats:
        """Both `side` and the answer are in units of `scale`."""
        if self.factors is None:
            swept = LinearOperator(
                self.matrix.shape,
                lambda x: self.sweep(self.matrix @ (scale * x)) / scale,
                dtype=float,
            )
            found, failed = gmres(
                swept,
                self.sweep(scale * side) / scale,
                rtol=_RESIDUAL,
                restart=_MOST_ITERATIONS,
                maxiter=2,
            )
            if not failed:
                return np.asarray(found)
            self._factor()
        assert self.factors is not None
        return np.asarray(self.factors.solve(scale * side) / scale)

    def scale_of(self, vector: Floats) -> Floats:
        """Roughly the most that each probability will be within some steps."""
        scale = later = vector + _LEAST_SCALE
        for _ in range(6):
            for _ in range(4):
                scale = np.maximum(scale, scale + self.sweep(later - self.matrix @ scale))
            later = np.abs(self(later / scale, scale)) * scale
            scale = np.maximum(scale, later)
        return scale


def _small_solution(hessenberg: Floats, spans: Floats) -> tuple[Floats, Floats]:
    """Coefficients of the solution and of its integral after some spans, in units of the step."""
    size = len(hessenberg)
    matrix = np.zeros((size + 1, size + 1))
    matrix[:size, :size], matrix[0, size] = np.eye(size) - np.linalg.inv(hessenberg), 1
    with np.errstate(all="ignore"):
        found = np.array([linalg.expm(span * matrix)[:size, [0, size]] for span in spans])
    return found[..., 0], found[..., 1]


def _window(
    resolvent: _Resolvent, vector: Floats, scale: Floats
) -> tuple[Floats, Floats, float] | None:
    """A basis (vector, state), its Hessenberg matrix, and the error beside the scale; or None."""
    basis, hessenberg = (
        np.zeros((_MOST_VECTORS + 1, len(vector))),
        np.zeros((_MOST_VECTORS + 1,) * 2),
    )
    norm = float(np.linalg.norm(vector / scale))
    basis[0], before = vector / scale / norm, None
    probes = np.array([0.01, 0.1, 0.4, 1.0]) / _SHIFT
    for count in range(1, _MOST_VECTORS + 1):
        new = resolvent(basis[count - 1], scale)
        for _ in range(2):
            shares = basis[:count] @ new
            new, hessenberg[:count, count - 1] = (
                new - shares @ basis[:count],
                hessenberg[:count, count - 1] + shares,
            )
        hessenberg[count, count - 1] = rest = float(np.linalg.norm(new))
        is_whole = rest < NOISE
        basis[count] = new / max(rest, TINY)
        if count % _BATCH == 0 or is_whole:
            values = norm * _small_solution(hessenberg[:count, :count], probes)[0] @ basis[:count]
            gap = (
                np.inf
                if before is None
                else np.max(np.abs(values - before) / np.maximum(np.abs(values), 1))
            )
            if is_whole or gap < _TOLERANCE:
                error = (
                    (0.0 if is_whole else gap)
                    + 100 * _RESIDUAL
                    + EPSILON * np.abs(np.linalg.inv(hessenberg[:count, :count])).max() / _SHIFT
                )
                return norm * basis[:count] * scale, hessenberg[:count, :count], float(error)
            before = values
    return None


def propagate_stiff(
    initial: Floats, moves: Sparse, outflow: Floats, times: Floats, readings: Sparse
) -> Floats:
    """Readings (time, reading) now and so far, and then the errors of both."""
    generator = sparse.csr_array(moves - sparse.diags_array(outflow))
    now, found = _FIRST_STEPS / outflow.max(), np.zeros((4, len(times), readings.shape[0]))
    if (early := times <= now).any():
        found[0, early], found[1, early], error = propagate_sparse(
            initial, moves, outflow, times[early], readings
        )
        found[2:, early] = error * np.abs(found[:2, early])
    every = sparse.eye_array(len(initial), format="csr")
    (vector,), (spent,), error = propagate_sparse(initial, moves, outflow, np.array([now]), every)
    total, doubt, width, is_hard = readings @ spent, 0 * found[0, 0], _WINDOW * now, False
    for _ in range(_MOST_WINDOWS):
        if now >= times.max() or not vector.max() > TINY:
            found[1, times > now], found[3, times > now] = total, error * np.abs(total) + doubt
            return found
        width = min(width, 1.001 * times.max() - now)
        step, resolvent = _SHIFT * width, _Resolvent(generator, _SHIFT * width, is_hard)
        scale = resolvent.scale_of(vector)
        window, is_hard = _window(resolvent, vector, scale), resolvent.factors is not None
        if window is None:
            width /= 4
            continue
        basis, hessenberg, own = window
        inside = np.flatnonzero((times > now) & (times <= now + width))
        spans = np.append(times[inside] - now, width)
        values, integrals = _small_solution(hessenberg, spans / step)
        read, sizes = (readings @ basis.T).T, own * (abs(readings) @ scale)
        at, so_far = values @ read, total + step * integrals @ read
        errors = error * np.abs(at) + sizes, error * np.abs(so_far) + doubt + np.outer(spans, sizes)
        found[:, inside] = np.array([at, so_far, *errors])[:, :-1]
        vector = np.maximum(values[-1] @ basis, 0)
        # What the scale allowed may be large beside a probability that has since fallen.
        error += own * min(scale @ (vector > 0) / max(vector.sum(), TINY), 1 / EPSILON)
        total, doubt, now = so_far[-1], doubt + width * sizes, now + width
        width = min(4 * width if width < now / 2 else np.inf, _WINDOW * now)
        progress.advance("Stepping through time", now, times.max())
    raise NotExactError("the chain oscillates for too long")
