"""Solves the forward equation v' = v Q + g on a mesh, with jumps where panels begin.

The method is discontinuous Galerkin on the Gauss nodes (Lesaint and Raviart, 1974), which is stable
for fast rates however wide a panel is. The rates must not vary with age. Each panel needs only
resolvents of Q, which GTH elimination gives without subtraction.
"""

from __future__ import annotations

from functools import cache, reduce

import numpy as np
from numpy.polynomial import legendre

from smp.arrays import Floats, Inexact
from smp.engine.kernel.mesh import NODES, Mesh, gauss
from smp.linalg.gth import resolvent

_MOST_AT_ONCE = 4e6
_TINY_MATRIX = 2


@cache
def _galerkin() -> tuple[Inexact, Inexact, Inexact, Floats]:
    """The Schur form of the derivative on a panel, and the maps for its two ends."""
    from scipy.linalg import schur

    rule = gauss()
    derivatives = legendre.legvander(2 * rule.nodes - 1, NODES - 2) @ legendre.legder(np.eye(NODES))
    left, right = (rule.to_series @ end ** np.arange(NODES) for end in (-1.0, 1.0))
    derivative = 2 * derivatives @ rule.to_series.T + np.outer(left / rule.weights, left)
    triangle, unitary = schur(derivative, output="complex")
    return triangle, unitary, unitary.conj().T @ (left / rule.weights), right


def step_panels(
    mesh: Mesh,
    moves: Floats | None,
    leaks: Floats | None,
    forcing: Floats | None,
    jumps: Floats,
    out: Floats,
) -> Floats:
    """Fill `out` (row, state, batch, panel, node); return the values at each panel's end.

    Q has the off-diagonal rates `moves` (batch, state, state) and loses `leaks` (batch, state).
    """
    rule = gauss()
    if moves is None and leaks is None:
        if forcing is None:
            ends = np.add.accumulate(jumps, -1)
            out[...] = ends[..., None]
            return ends
        forcing *= mesh.width[..., None]
        flat = forcing.reshape(-1, NODES)
        ends = np.add.accumulate(jumps + (flat @ rule.weights).reshape(jumps.shape), -1)
        np.matmul(flat, rule.running, out=out.reshape(-1, NODES))
        jumps = jumps.copy()
        jumps[..., 1:] += ends[..., :-1]
        out += jumps[..., None]
        return ends
    assert leaks is not None
    if moves is None and forcing is None and not jumps[..., 1:].any():
        since, rates = mesh.anchor - mesh.anchor[:, :1], -leaks.T[..., None]
        decay = np.exp(rates[..., None] * (since[..., None] + mesh.offsets))
        np.multiply(jumps[..., :1, None], decay, out=out)
        return np.asarray(jumps[..., :1] * np.exp(rates * (since + mesh.high)))
    rows, size, batch, panels = jumps.shape
    moves = np.zeros((batch, size, size)) if moves is None else moves
    ends, value = np.empty_like(jumps), np.zeros((batch, rows, size))
    step = max(1, int(_MOST_AT_ONCE / (NODES * batch * size * (size + rows))))
    for first in range(0, panels, step):
        part = slice(first, first + step)
        inflow = None if forcing is None else forcing[..., part, :]
        response = _responses(mesh.width[:, part], moves, leaks, inflow)
        at_end = np.tensordot(_galerkin()[3], response, 1)
        begins = jumps[..., part].transpose(2, 3, 0, 1).copy()  # the caller reads `jumps` again
        for panel in range(begins.shape[1]):
            begins[:, panel] += value
            value = begins[:, panel] @ at_end[:, panel, :size]
            if inflow is not None:
                value += at_end[:, panel, size:]
            ends[..., first + panel] = value.transpose(1, 2, 0)
        values = begins @ response[..., :size, :]
        if inflow is not None:
            values += response[..., size:, :]
        out[..., part, :] = values.transpose(3, 4, 1, 2, 0)
    return ends


def _products(left: Inexact, right: Inexact) -> Inexact:
    """`left @ right` for stacks of matrices, where BLAS would be called once for each."""
    if left.shape[-1] > _TINY_MATRIX:
        return np.asarray(left @ right)
    terms = (left[..., k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
    return np.asarray(reduce(np.add, terms))


def _responses(width: Floats, moves: Floats, leaks: Floats, forcing: Floats | None) -> Floats:
    """For each (node, batch, panel): the solution from each state, then from each row's forcing."""
    triangle, unitary, from_start, _ = _galerkin()
    size, scale = leaks.shape[1], width[..., None]
    shifts = np.diag(triangle)[:, None, None, None] + scale * leaks[:, None]
    inverses = resolvent(scale[..., None] * moves[:, None], shifts)
    identity = np.broadcast_to(np.eye(size), inverses.shape[1:])
    sides = from_start[:, None, None, None, None] * identity
    if forcing is not None:
        driven = np.tensordot(unitary.conj().T, (forcing * scale).transpose(4, 2, 3, 0, 1), 1)
        sides = np.concatenate([sides, driven], axis=3)
    sides = np.ascontiguousarray(sides)
    flat = sides.reshape(NODES, -1)
    for node in range(NODES - 1, -1, -1):
        flat[node] -= triangle[node, node + 1 :] @ flat[node + 1 :]
        sides[node] = _products(sides[node], inverses[node])
    return np.asarray((unitary @ flat).real.reshape(sides.shape))
