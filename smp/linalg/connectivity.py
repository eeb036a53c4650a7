"""Reachability and communicating classes of a directed graph given as arrays of transitions."""

from __future__ import annotations

import sys

import numpy as np

from smp.arrays import Floats, Indices, Mask, Sparse, among

# Below this size dense arithmetic is quicker than importing scipy.sparse.
_SMALL = 128
# Up to these, plain steps are quicker than importing SciPy's searches.
_FEW_TRANSITIONS, _FEW_STEPS = 50_000, 20


def sparse_matrix(
    values: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]
) -> Sparse:
    """A CSR array; values at one place are summed."""
    from scipy.sparse import csr_array

    index = np.int32 if max(*shape, len(values)) < 2**31 else np.int64
    places = rows.astype(index, copy=False), columns.astype(index, copy=False)
    return csr_array((values, places), shape=shape)


def drop_loops(matrix: Sparse) -> None:
    """Remove a CSR array's diagonal, in place."""
    # Not setdiag, which in SciPy 1.13 can overwrite other entries.
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data[matrix.indices == rows] = 0
    matrix.eliminate_zeros()


def _closure(size: int, source: Indices, target: Indices) -> Mask:
    leads = np.eye(size)
    leads[source, target] = 1
    for _ in range(size.bit_length()):
        leads = np.sign(leads @ leads)
    return leads > 0


def _spread(size: int, source: Indices, target: Indices, starts: Indices) -> Mask | None:
    """What can be reached, or None where SciPy's search would be quicker."""
    if size > _SMALL and (len(source) > _FEW_TRANSITIONS or "scipy.sparse.csgraph" in sys.modules):
        return None
    found = among(starts, size)
    for _ in range(_SMALL if size <= _SMALL else _FEW_STEPS):
        fresh = target[found[source] & ~found[target]]
        if not len(fresh):
            return found
        found[fresh] = True
    return None


def reachable(size: int, source: Indices, target: Indices, starts: Indices) -> Mask:
    """Which nodes can be reached from `starts`."""
    if (near := _spread(size, source, target, starts)) is not None:
        return near
    from scipy.sparse.csgraph import breadth_first_order

    rows = np.concatenate([source, np.full(len(starts), size, source.dtype)])
    columns = np.concatenate([target, starts.astype(target.dtype)])
    links = sparse_matrix(np.ones(len(rows)), rows, columns, (size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(links, size, return_predecessors=False)] = True
    return found[:size]


def components(size: int, source: Indices, target: Indices, links: Sparse = None) -> Indices:
    """Each node's communicating class, numbered from 0. `links` is the graph as a matrix."""
    if size <= _SMALL:
        leads = _closure(size, source, target)
        return np.unique((leads & leads.T).argmax(axis=0), return_inverse=True)[1]
    sweeps = (
        _spread(size, *ends, np.zeros(1, int)) for ends in [(source, target), (target, source)]
    )
    if all(found is not None and found.all() for found in sweeps):
        return np.zeros(size, np.int32)
    from scipy.sparse.csgraph import connected_components

    if links is None:
        links = sparse_matrix(np.ones(len(source)), source, target, (size, size))
    return np.asarray(connected_components(links, connection="strong")[1])


def closed_classes(
    size: int, source: Indices, target: Indices, starts: Indices, links: Sparse = None
) -> tuple[Indices, Mask]:
    """Each reachable node's closed class (-1 if none), and which nodes are reachable."""
    label = components(size, source, target, links)
    if not label.any():
        return label, np.ones(size, bool)
    found = reachable(size, source, target, starts)
    closed = np.zeros(label.max() + 1, bool)
    closed[label[found]] = True
    closed[label[source[label[source] != label[target]]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[label], found
