"""The stationary distribution of a large irreducible chain, by the method that its fill favours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp import progress
from smp.arrays import Floats, Indices, Sparse
from smp.errors import AccuracyError
from smp.linalg.block_gth import block_gth
from smp.linalg.connectivity import drop_loops
from smp.linalg.dense import BEYOND_FLOATS
from smp.linalg.options import SINGLE_SOLVE, SolverOptions

# Multiply-adds: what is done without a second thought, and the most that is ever attempted.
_CHEAP_WORK, _MOST_WORK = 3e10, 2e13
_MOST_STORED = 8e8
_MOST_TRANSITION_VISITS = 5e10
DIRECT, ITERATIVE = "sparse state reduction", "Gauss-Seidel iteration"
_UNCOMPILED = 6000  # states, up to which loading numba would take longer than the work
_ALWAYS_PLANNED = 6000  # states, below which elimination is looked into however dense the graph
_WORK_PER_STATE = 2e4  # that is also thought cheap
_SWEEP_OVERHEAD = 1e5  # in transition visits
_MOST_TURNED, _WORK_PER_VISIT = 600, 60  # sweeps the other way, and their cost in multiply-adds
_GOOD_ENOUGH = 2e-9  # the error at which an unfinished iteration still serves
_NO_WAY_ON = 1e-140  # an outflow, beside the largest rate, whose square would underflow
_WORK_PER_SLICE = 3e9  # between reports of progress


class EliminationOrder(NamedTuple):
    order: Indices
    bounds: Indices
    tree: tuple[Indices, Indices, Indices, Indices]


def stationary_sparse(
    into: Sparse, options: SolverOptions = SINGLE_SOLVE
) -> tuple[Floats, float, str]:
    """The distribution, its relative error beyond rounding, and the method. Rows hold rates into a
    state.
    """
    if into.diagonal().any():
        drop_loops(into)
    size = into.shape[0]
    is_quick = size <= _UNCOMPILED and not options.is_repeated
    if is_quick and (shares := block_gth(into)) is not None:
        return shares, 0.0, DIRECT
    # A graph with many neighbours to a state rarely has small separators, and looking is dear.
    if (size < _ALWAYS_PLANNED or into.nnz < 7 * size) and (
        shares := _direct(into, _CHEAP_WORK + _WORK_PER_STATE * size)
    ) is not None:
        return shares, 0.0, DIRECT
    from smp.linalg.gauss_seidel import GaussSeidel

    iteration = GaussSeidel(into)
    if iteration.run(300, True) or (iteration.separate_time_scales() and iteration.run(300, True)):
        return iteration.shares, iteration.error, ITERATIVE
    sweeping = _MOST_TURNED * _WORK_PER_VISIT * into.nnz
    if (shares := _direct(into, sweeping)) is not None:
        return shares, 0.0, DIRECT
    turned = GaussSeidel(into)
    turned.turn_round(int(np.argmax(iteration.before)))
    # It shows no progress until rare states have filled, and what follows is dearer than all this.
    if turned.run(_MOST_TURNED, False):
        return turned.shares, turned.error, ITERATIVE
    del turned
    if (shares := _direct(into, _MOST_WORK)) is not None:
        return shares, 0.0, DIRECT
    if (
        iteration.run(int(_MOST_TRANSITION_VISITS / (into.nnz + _SWEEP_OVERHEAD)), False)
        or iteration.error < _GOOD_ENOUGH
    ):
        return iteration.shares, iteration.error, ITERATIVE
    raise AccuracyError(
        f"this chain of {size:,} states mixes too slowly for iteration (relative error "
        f"{iteration.error:.1e} after {iteration.sweeps:,} sweeps) and fills in too much for "
        "elimination; count alike units in one variable, or simulate"
    )


def elimination_order(links: Sparse, last: list[int], budget: float) -> EliminationOrder | None:
    """An order of elimination that ends with `last`; None if it would cost more than `budget`."""
    from smp.linalg.nested_dissection import borders, dissect

    degree = np.diff(links.indptr)
    # A hub would put every state within two steps of every other, so hubs go last.
    late = degree > max(40, 10 * degree.mean())
    late[last] = False
    early = ~late
    early[last] = False
    order = np.concatenate([np.flatnonzero(early), np.flatnonzero(late), last]).astype(np.int32)
    begins = dissect(
        links.indptr, links.indices, order, int(early.sum()), int((3 * budget) ** (1 / 3))
    )
    if not len(begins):
        return None
    begins[0] = True
    bounds, moved = np.flatnonzero(begins), _permuted(links, order)
    *tree, work = borders(moved[0], moved[1], bounds, budget)
    own, border = np.diff(bounds), np.diff(tree[0])
    if work > budget or (own * (own + border)).sum() + (own + border).max() ** 2 > _MOST_STORED:
        return None
    return EliminationOrder(order, bounds, (tree[0], tree[1], tree[2], tree[3]))


def _permuted(matrix: Sparse, order: Indices) -> tuple[Indices, Indices, Floats]:
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    rows = matrix[order]
    return rows.indptr, place[rows.indices], rows.data


def _direct(into: Sparse, budget: float) -> Floats | None:
    """The distribution by elimination, or None if that would cost more than `budget`."""
    out_of = into.T.tocsr()
    links, largest = into + out_of, into.data.max()
    # A state with next to no way on outweighs all that are left, so it is moved to the end.
    last: list[int] = []
    for least in (_NO_WAY_ON, _NO_WAY_ON, _NO_WAY_ON, 0.0):
        plan = elimination_order(links, last, budget)
        if plan is None:
            return None
        outcome = _eliminate(plan, out_of, into, least * largest)
        if not isinstance(outcome, int):
            return outcome
        last = [*(state for state in last if state != outcome), outcome]
    raise AccuracyError(BEYOND_FLOATS)


def _eliminate(plan: EliminationOrder, out_of: Sparse, into: Sparse, least: float) -> Floats | int:
    from smp.linalg.multifrontal import back_substitute, eliminate, waiting_places

    order, bounds, tree = plan
    own, border = np.diff(bounds), np.diff(tree[0])
    column_at = np.concatenate([[0], np.cumsum(own * (own + border))])
    waiting_at, height = waiting_places(tree)
    columns, outflow = np.empty(column_at[-1]), np.ones(len(order))
    store = (columns, column_at, np.empty(height), waiting_at, outflow)
    matrices = _permuted(out_of, order), _permuted(into, order)
    # In slices, so that progress shows and Ctrl-C is heard.
    work = np.cumsum(own * (own + border + 30.0) ** 2)
    cuts = np.unique(
        [0, *np.searchsorted(work, np.arange(_WORK_PER_SLICE, work[-1], _WORK_PER_SLICE)), len(own)]
    )
    for low, high in zip(cuts.tolist(), cuts[1:].tolist()):
        stuck = eliminate(*matrices, bounds, tree, (low, high), store, least)
        if stuck >= 0:
            return int(order[stuck])
        progress.advance("Eliminating states", work[high - 1], work[-1])
    shares = np.empty(len(order))
    shares[order] = back_substitute(bounds, tree[0], tree[1], columns, column_at, outflow)
    return np.asarray(shares / shares.sum())
