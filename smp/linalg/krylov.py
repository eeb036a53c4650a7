"""Transient distributions of a large stiff chain, at a cost that grows with the log of the time.

Each window of time has a Krylov space of the resolvent (van den Eshof and Hochbruck, SIAM J. Sci.
Comput. 27, 2006). States are scaled by their likely sizes, so rare ones keep their digits.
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

_FIRST_STEPS = 200.0  # of uniformization, which takes the chain past its fastest modes
_FIRST_WHOLE_STEPS = 3000.0  # of a discrete-time chain, whose windows cannot be as narrow
_WINDOW = 10.0  # times the time so far
_SHIFT = 0.1  # the resolvent's step, as a share of the window
_MOST_VECTORS = 48
_BATCH = 4  # vectors between two looks at the error
_TOLERANCE = 2e-10  # beside each state's scale, in one window
_LEAST_SCALE = 1e-40  # a smaller probability is held to an absolute accuracy
_RESIDUAL = 1e-13
_MOST_ITERATIONS = 120
_MOST_FACTORING = 1e12  # multiply-adds
_MOST_WINDOWS = 200

_Solution = Callable[[Floats, Floats], tuple[Floats, Floats]]
# From times and readings to those now and so far, and their errors, by a method for short times.
_Opening = Callable[[Floats, Sparse], Floats]


class _Resolvent:
    """Solves (I - step Q) x = b: by GMRES with Gauss-Seidel sweeps, or else by factors."""

    def __init__(self, generator: Sparse, step: float, is_hard: bool) -> None:
        self.matrix = sparse.csr_array(sparse.eye_array(generator.shape[0]) - step * generator)
        self.diagonal, self.sides = self.matrix.diagonal(), sweeps_of(self.matrix)
        self.factors: Factors | None = None
        if is_hard:
            self._factor()

    def _factor(self) -> None:
        self.factors = factors_of(self.matrix, _MOST_FACTORING)
        if self.factors is None:
            raise NotExactError("the chain is too stiff and too large for its resolvent")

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


def _small_powers(step: float, hessenberg: Floats, spans: Floats) -> tuple[Floats, Floats]:
    """As `_small_solution` in discrete time. Powers less the identity keep their digits."""
    size, counts = len(hessenberg), np.rint(spans * step)
    rise = np.zeros((size + 1, size + 1))
    rise[:size, :size], rise[0, size] = np.eye(size) - np.linalg.inv(hessenberg), 1
    rise, found = rise / step, np.tile(np.eye(size + 1)[:, [0, size]], (len(spans), 1, 1))
    with np.errstate(all="ignore"):
        while counts.any():
            counts, odd = np.divmod(counts, 2.0)
            found[odd > 0] += rise @ found[odd > 0]
            rise = 2 * rise + rise @ rise
    return found[:, :size, 0], found[:, :size, 1]


def _window(
    resolvent: _Resolvent, vector: Floats, scale: Floats, solution: _Solution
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
            values = norm * solution(hessenberg[:count, :count], probes)[0] @ basis[:count]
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

    def opening(early: Floats, own: Sparse) -> Floats:
        *found, error = propagate_sparse(initial, moves, outflow, early, own)
        return np.concatenate([found, error * np.abs(found)])

    generator = sparse.csr_array(moves - sparse.diags_array(outflow))
    return _by_windows(opening, generator, _FIRST_STEPS / outflow.max(), times, readings, False)


def propagate_steps(
    opening: _Opening, into: Sparse, exits: Floats, counts: Floats, readings: Sparse
) -> Floats:
    """The same for a discrete-time chain, whose steps `into` each state are the rows."""
    moves = into - sparse.diags_array(into.diagonal())
    generator = sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=0) + exits))
    return _by_windows(opening, generator, _FIRST_WHOLE_STEPS, counts, readings, True)


def _by_windows(
    opening: _Opening,
    generator: Sparse,
    now: float,
    times: Floats,
    readings: Sparse,
    is_whole: bool,
) -> Floats:
    found = np.zeros((4, len(times), readings.shape[0]))
    if (early := times <= now).any():
        found[:, early] = opening(times[early], readings)
    every = sparse.eye_array(generator.shape[0], format="csr")
    vector, spent, errors, _ = opening(np.array([now]), every)[:, 0]
    error = float(errors.max() / max(vector.max(), TINY))
    total, doubt, width, is_hard = readings @ spent, 0 * found[0, 0], _WINDOW * now, False
    for _ in range(_MOST_WINDOWS):
        if now >= times.max() or not vector.max() > TINY:
            found[1, times > now], found[3, times > now] = total, error * np.abs(total) + doubt
            return found
        width = min(width, 1.001 * times.max() - now)
        if is_whole and (width := float(np.ceil(width))) < min(_FIRST_STEPS, times.max() - now):
            break  # the chain has a period, or else plain steps would be quicker
        solution = partial(_small_powers, _SHIFT * width) if is_whole else _small_solution
        step, resolvent = _SHIFT * width, _Resolvent(generator, _SHIFT * width, is_hard)
        scale = resolvent.scale_of(vector)
        window, is_hard = _window(resolvent, vector, scale, solution), resolvent.factors is not None
        if window is None:
            width /= 4
            continue
        basis, hessenberg, own = window
        inside = np.flatnonzero((times > now) & (times <= now + width))
        spans = np.append(times[inside] - now, width)
        values, integrals = solution(hessenberg, spans / step)
        read, sizes = (readings @ basis.T).T, own * (abs(readings) @ scale)
        at, so_far = values @ read, total + step * integrals @ read
        doubts = error * np.abs(at) + sizes, error * np.abs(so_far) + doubt + np.outer(spans, sizes)
        found[:, inside] = np.array([at, so_far, *doubts])[:, :-1]
        vector = np.maximum(values[-1] @ basis, 0)
        # What the scale allowed may be large beside a probability that has since fallen.
        error += own * min(scale @ (vector > 0) / max(vector.sum(), TINY), 1 / EPSILON)
        total, doubt, now = so_far[-1], doubt + width * sizes, now + width
        width = min(4 * width if width < now / 2 else np.inf, _WINDOW * now)
        progress.advance("Stepping through time", now, times.max())
    raise NotExactError("the chain oscillates for too long")
