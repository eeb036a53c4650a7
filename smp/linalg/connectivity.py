"""Reachability and communicating classes of a directed graph given as arrays of transitions."""

from __future__ import annotations

import sys

import numpy as np

from smp.arrays import Floats, Indices, Mask, Sparse, among

# Below this size dense arithmetic is quicker than importing scipy.sparse.
_SMALL = 128
# Up to these sizes, a search in NumPy is quicker than importing SciPy's.
_FEW_TRANSITIONS, _FEW_STEPS = 50_000, 20


def sparse_matrix(
    values: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]
) -> Sparse:
    """A CSR array, in which values with the same row and column are summed."""
    from scipy.sparse import csr_array

    index = np.int32 if max(*shape, len(values)) < 2**31 else np.int64
    indices = rows.astype(index, copy=False), columns.astype(index, copy=False)
    return csr_array((values, indices), shape=shape)


def drop_loops(matrix: Sparse) -> None:
    """Remove a CSR array's diagonal, in place."""
    # Not setdiag, which in SciPy 1.13 can overwrite other entries.
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data[matrix.indices == rows] = 0
    matrix.eliminate_zeros()


def transitive_closure(links: Floats) -> Floats:
    """1 where a path exists and 0 elsewhere, for adjacency matrices with a positive diagonal."""
    for _ in range(links.shape[-1].bit_length()):
        links = np.sign(links @ links)
    return links


def _breadth_first(size: int, source: Indices, target: Indices, starts: Indices) -> Mask | None:
    """The nodes reachable from `starts`, or None if SciPy's search would be quicker."""
    if size > _SMALL and (len(source) > _FEW_TRANSITIONS or "scipy.sparse.csgraph" in sys.modules):
        return None
    reached = among(starts, size)
    for _ in range(_SMALL if size <= _SMALL else _FEW_STEPS):
        fresh = target[reached[source] & ~reached[target]]
        if not len(fresh):
            return reached
        reached[fresh] = True
    return None


def reachable(size: int, source: Indices, target: Indices, starts: Indices) -> Mask:
    """Which nodes can be reached from `starts`."""
    if (near := _breadth_first(size, source, target, starts)) is not None:
        return near
    from scipy.sparse.csgraph import breadth_first_order

    rows = np.concatenate([source, np.full(len(starts), size, source.dtype)])
    columns = np.concatenate([target, starts.astype(target.dtype)])
    links = sparse_matrix(np.ones(len(rows)), rows, columns, (size + 1, size + 1))
    reached = np.zeros(size + 1, bool)
    reached[breadth_first_order(links, size, return_predecessors=False)] = True
    return reached[:size]


def renumbering(kept: Mask) -> Indices:
    """Each node's number among the nodes that are kept, and -1 for the others."""
    return np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, np.int32(-1))


def components(size: int, source: Indices, target: Indices, links: Sparse = None) -> Indices:
    """Each node's communicating class, numbered from 0. `links` is the graph as a matrix."""
    if size <= _SMALL:
        adjacent = np.eye(size)
        adjacent[source, target] = 1
        leads = transitive_closure(adjacent) > 0
        return np.unique((leads & leads.T).argmax(axis=0), return_inverse=True)[1]
    both_ways = (source, target), (target, source)
    searches = (_breadth_first(size, *ends, np.zeros(1, int)) for ends in both_ways)
    if all(reached is not None and reached.all() for reached in searches):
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
    reached = reachable(size, source, target, starts)
    closed = np.zeros(label.max() + 1, bool)
    closed[label[reached]] = True
    closed[label[source[label[source] != label[target]]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[label], reached
