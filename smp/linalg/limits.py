"""Where a Markov chain ends up: its closed classes, their weights and their stationary
distributions.

A chain is a list of transitions with positive values, a row of values for each member of a batch.
Values may be rates or probabilities, since only their ratios within a row matter.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, Sparse, tallied
from smp.linalg.connectivity import closed_classes, sparse_matrix
from smp.linalg.dense import stationary_dense
from smp.linalg.options import SINGLE_SOLVE, SolverOptions
from smp.rounding import EPSILON

DENSE_LIMIT = 400
_FEW_STATES, _FEW_TRANSITIONS = 128, 5000  # up to which a graph's layout is remembered


class Limit(NamedTuple):
    label: Indices  # each state's closed class, or -1
    stationary: Floats  # (batch, state): sums to 1 over each closed class
    weights: Floats  # (batch, class): the probability of ending in each
    visits: Floats  # (batch, state): time in, or visits to, each passing state
    error: float  # relative, of any entry
    solver: str

    def by_class(self, values: Floats) -> Floats:
        """The sums of (batch, state) values over each closed class. Others must be 0."""
        if self.weights.shape[1] == 1:
            return np.asarray(np.add.reduce(values, 1, keepdims=True))
        return tallied(self.weights.shape[1:], values, self.label.clip(0))


class _Piece(NamedTuple):
    """Some states and the transitions out of them, whose ends are numbered within the piece."""

    members: Indices
    transitions: Indices
    source: Indices
    target: Indices


class _Layout(NamedTuple):
    """All that follows from the transitions without their values."""

    label: Indices
    class_count: int
    is_irreducible: bool
    classes: list[_Piece]  # those of more than one state
    passing: _Piece | None  # its node 0 stands for all the classes, and leads back to `starts`
    starts: Indices  # those that are passing


def _layout(
    size: int, source: Indices, target: Indices, starts: Indices, links: Sparse = None
) -> _Layout:
    label, found = closed_classes(size, source, target, starts, links)
    count = int(label.max()) + 1
    if count == 1 and label.min() == 0:
        return _Layout(label, 1, True, [], None, starts[:0])
    classes = [
        _Piece(
            members,
            transitions,
            *(np.searchsorted(members, e[transitions]) for e in (source, target)),
        )
        for members, transitions in _classes_with_transitions(label, source)
    ]
    passes = found & (label < 0)
    starts = starts[passes[starts]]
    passing = _restarting(passes, source, target, starts) if passes.any() else None
    return _Layout(label, count, False, classes, passing, starts)


@lru_cache(maxsize=64)
def _small_layout(size: int, *arrays: bytes) -> _Layout:
    return _layout(size, *(np.frombuffer(data, np.int64) for data in arrays))


def _classes_with_transitions(label: Indices, source: Indices) -> list[tuple[Indices, Indices]]:
    """The states and transitions of each closed class of more than one state."""
    several = np.flatnonzero(np.bincount(label[label >= 0]) > 1)
    if len(several) < 4:
        return [(np.flatnonzero(label == c), np.flatnonzero(label[source] == c)) for c in several]

    def grouped(keys: Indices) -> list[Indices]:
        order = np.argsort(keys, kind="stable")
        ends = (np.searchsorted(keys[order], several, side) for side in ("left", "right"))
        return [order[low:high] for low, high in zip(*ends)]

    return list(zip(grouped(label), grouped(label[source])))


def _restarting(passes: Mask, source: Indices, target: Indices, starts: Indices) -> _Piece:
    members, transitions = np.flatnonzero(passes), np.flatnonzero(passes[source])
    place = np.zeros(len(passes), source.dtype)
    place[members] = np.arange(1, len(members) + 1)
    return _Piece(
        members,
        transitions,
        np.concatenate([place[source[transitions]], np.zeros(len(starts), source.dtype)]),
        np.concatenate([place[target[transitions]], place[starts]]),
    )


def _stationary(
    size: int,
    source: Indices,
    target: Indices,
    values: Floats,
    options: SolverOptions,
    into: Sparse = None,
) -> tuple[Floats, float, str]:
    """The stationary distribution of an irreducible chain, its relative error and the solver's
    name.
    """
    rounding = EPSILON * (size + 8)
    if size <= DENSE_LIMIT:
        rates = tallied((size, size), values, source, target)
        return stationary_dense(rates), rounding, "state reduction"
    from smp.linalg.sparse import stationary_sparse

    matrices = (
        [into]
        if into is not None
        else (sparse_matrix(row, target, source, (size, size)) for row in values)
    )
    shares, errors, solvers = zip(*(stationary_sparse(matrix, options) for matrix in matrices))
    return np.array(shares), max(errors) + rounding, solvers[0]


def limit(
    size: int,
    source: Indices,
    target: Indices,
    values: Floats,
    initial: Floats,
    options: SolverOptions = SINGLE_SOLVE,
) -> Limit:
    """The limit of a batch of chains from the distributions `initial`."""
    starts, into, batch = initial[0].nonzero()[0], None, len(values)
    if size <= _FEW_STATES and len(source) < _FEW_TRANSITIONS:
        keys = [np.asarray(part, np.int64).tobytes() for part in (source, target, starts)]
        layout = _small_layout(size, *keys)
    else:
        # Communicating classes are the same in the reversed graph, which the solvers need.
        into = sparse_matrix(values[0], target, source, (size, size))
        layout = _layout(size, source, target, starts, into)
    label, visits = layout.label, np.zeros((batch, size))
    weights: Floats = np.ones((batch, 1))
    if layout.is_irreducible:
        shares, error, solver = _stationary(
            size, source, target, values, options, into if batch == 1 else None
        )
        return Limit(label, shares, weights, visits, error, solver)
    del into
    stationary, error, solver = visits + (label >= 0), 0.0, "state reduction"
    for members, transitions, tails, heads in layout.classes:
        shares, own, solver = _stationary(
            len(members), tails, heads, values.take(transitions, 1), options
        )
        stationary[:, members], error = shares, max(error, own)
    if passing := layout.passing:
        first = initial.take(layout.starts, 1)
        visits[:, passing.members], own, used = _visits(passing, values, first, options)
        error, solver = error + own, used if len(passing.members) > size / 2 else solver
    if layout.class_count > 1:
        entering = np.flatnonzero((label[source] < 0) & (label[target] >= 0))
        flows = visits[:, source[entering]] * values[:, entering]
        weights = tallied((layout.class_count,), flows, label[target[entering]])
        weights += tallied((layout.class_count,), initial[:, label >= 0], label[label >= 0])
    return Limit(label, stationary, weights, visits, error, solver)


def _visits(
    passing: _Piece, values: Floats, first: Floats, options: SolverOptions
) -> tuple[Floats, float, str]:
    """Mean visits to the passing states, as the stationary distribution of a chain that starts
    afresh.
    """
    values = values.take(passing.transitions, 1)
    # The restart runs at the chain's own pace, which keeps iterative solvers well scaled.
    pace = values.max(axis=1, keepdims=True)
    values = np.concatenate([values, pace * first], axis=1)
    shares, error, solver = _stationary(
        len(passing.members) + 1, passing.source, passing.target, values, options
    )
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        visits = np.where(shares[:, 1:] > 0, shares[:, 1:] / (pace * shares[:, :1]), 0.0)
    return visits, 2 * error, solver
