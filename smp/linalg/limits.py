"""Where a Markov chain ends up: its closed classes, their weights and their stationary laws.

A chain is a list of arrows with positive values, a row of values for each member of a batch.
Values may be rates or probabilities, since only their ratios within a row matter.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, Sparse, add_columns
from smp.linalg.connectivity import closed_classes, sparse_matrix
from smp.linalg.dense import stationary_dense
from smp.rounding import EPSILON

DENSE_LIMIT = 400
_FEW_ARROWS = 5000  # up to which a small graph's classes are remembered


class Limit(NamedTuple):
    label: Indices  # each state's closed class, or -1
    stationary: Floats  # (batch, state): sums to 1 over each closed class
    weights: Floats  # (batch, class): the probability of ending in each
    visits: Floats  # (batch, state): time in, or visits to, each passing state
    error: float  # relative, of any entry
    solver: str


@lru_cache(maxsize=64)
def _small_classes(size: int, source: bytes, target: bytes, starts: bytes) -> tuple[Indices, Mask]:
    return closed_classes(
        size, *(np.frombuffer(data, np.int64) for data in (source, target, starts))
    )


def _stationary(
    size: int, source: Indices, target: Indices, values: Floats, into: Sparse = None
) -> tuple[Floats, float, str]:
    """The stationary law of an irreducible chain, its relative error and the solver's name."""
    rounding = EPSILON * (size + 8)
    if size <= DENSE_LIMIT:
        rates = np.zeros((len(values), size, size))
        add_columns(rates, values, source, target)
        return stationary_dense(rates), rounding, "state reduction"
    from smp.linalg.sparse import stationary_sparse

    matrices = (
        [into]
        if into is not None
        else (sparse_matrix(row, target, source, (size, size)) for row in values)
    )
    shares, errors, solvers = zip(*map(stationary_sparse, matrices))
    return np.array(shares), max(errors) + rounding, solvers[0]


def limit(size: int, source: Indices, target: Indices, values: Floats, initial: Floats) -> Limit:
    """The limit of a batch of chains from the distributions `initial`."""
    starts, into = np.flatnonzero(initial[0]), None
    if size <= 64 and len(source) < _FEW_ARROWS:
        keys = (np.asarray(part, np.int64).tobytes() for part in (source, target, starts))
        label, found = _small_classes(size, *keys)
    else:
        # Communicating classes are the same in the reversed graph, which the solvers need.
        into = sparse_matrix(values[0], target, source, (size, size))
        label, found = closed_classes(size, source, target, starts, into)
    batch, classes = len(values), int(label.max()) + 1
    visits, weights = np.zeros((batch, size)), np.ones((batch, classes))
    if classes == 1 and label.min() == 0:
        shares, error, solver = _stationary(
            size, source, target, values, into if batch == 1 else None
        )
        return Limit(label, shares, weights, visits, error, solver)
    del into
    stationary, error, solver = np.tile(1.0 * (label >= 0), (batch, 1)), 0.0, "state reduction"
    for members, arrows in _classes_with_arrows(label, source):
        ends = np.searchsorted(members, source[arrows]), np.searchsorted(members, target[arrows])
        stationary[:, members], own, solver = _stationary(len(members), *ends, values[:, arrows])
        error = max(error, own)
    passing = np.flatnonzero(found & (label < 0))
    if len(passing):
        arrows = np.flatnonzero((found & (label < 0))[source])
        visits[:, passing], own, used = _visits(
            size, passing, source[arrows], target[arrows], values[:, arrows], initial
        )
        error, solver = error + own, used if len(passing) > size / 2 else solver
    if classes > 1:
        entering = np.flatnonzero((label[source] < 0) & (label[target] >= 0))
        weights = np.zeros((batch, classes))
        flows = visits[:, source[entering]] * values[:, entering]
        add_columns(weights, flows, label[target[entering]])
        add_columns(weights, initial[:, label >= 0], label[label >= 0])
    return Limit(label, stationary, weights, visits, error, solver)


def _classes_with_arrows(label: Indices, source: Indices) -> list[tuple[Indices, Indices]]:
    """The states and arrows of each closed class of more than one state."""
    several = np.flatnonzero(np.bincount(label[label >= 0]) > 1)
    if len(several) < 4:
        return [(np.flatnonzero(label == c), np.flatnonzero(label[source] == c)) for c in several]

    def grouped(keys: Indices) -> list[Indices]:
        order = np.argsort(keys, kind="stable")
        ends = (np.searchsorted(keys[order], several, side) for side in ("left", "right"))
        return [order[low:high] for low, high in zip(*ends)]

    return list(zip(grouped(label), grouped(label[source])))


def _visits(
    size: int, passing: Indices, source: Indices, target: Indices, values: Floats, initial: Floats
) -> tuple[Floats, float, str]:
    """Mean visits to the passing states, as the stationary law of a chain that starts afresh."""
    place = np.zeros(size, source.dtype)
    place[passing] = np.arange(1, len(passing) + 1)
    starts = passing[initial[0, passing] > 0]
    # The restart runs at the chain's own pace, which keeps iterative solvers well scaled.
    pace = values.max(axis=1, keepdims=True)
    shares, error, solver = _stationary(
        len(passing) + 1,
        np.concatenate([place[source], np.zeros(len(starts), source.dtype)]),
        np.concatenate([place[target], place[starts]]),
        np.concatenate([values, pace * initial[:, starts]], axis=1),
    )
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        visits = np.where(shares[:, 1:] > 0, shares[:, 1:] / (pace * shares[:, :1]), 0.0)
    return visits, 2 * error, solver
