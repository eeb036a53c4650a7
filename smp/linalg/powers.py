"""Transient distributions of a DTMC after many steps, in far fewer products than steps.

A small chain's matrix is squared repeatedly. A large chain is iterated until its distribution
repeats up to a factor, which covers short periods and slow absorption too. Failing that, a Krylov
method is used. The first two add only positive terms, so they keep small probabilities accurate.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse

from smp import progress
from smp.arrays import Floats, Indices, Sparse
from smp.errors import NotExactError
from smp.linalg import exponential
from smp.linalg.connectivity import sparse_matrix
from smp.linalg.exponential import DRIFT_ALLOWED, DRIFT_AT_REST, IGNORED_BELOW, work_of
from smp.rounding import EPSILON, NOISE, ROUNDING

_RUN = 120  # steps between tests of convergence; most short periods divide it
_ALWAYS_DENSE, _MOST_DENSE = 150, 3000  # states
_DENSE_SPEED = 30  # multiply-adds of a dense product, in the time of one transition visit
_TRIAL = 3000  # steps, within which a chain that mixes quickly has settled
_MOST_FOR_KRYLOV = 2_000_000  # states
_MOST_FILL = 12  # paths of two steps per transition, up to which the matrix is squared once


def after_steps(
    first: Floats,
    transitions: tuple[Indices, Indices, Floats],
    exits: Floats,
    counts: Floats,
    readings: Floats | Sparse,
) -> Floats:
    """The outputs (count, output) after each count of steps, their sums before, and both errors.

    A state's transition probabilities and its exit sum to 1. `readings` is (state, output).
    """
    (source, target, values), size, most = transitions, len(first), counts.max()
    squaring = size**3 * np.log2(2 + most) / _DENSE_SPEED
    if size > _ALWAYS_DENSE:
        into = sparse_matrix(values, target, source, (size, size))
        if most > 3 * _TRIAL and squaring > work_of(into, 3 * _TRIAL):
            with suppress(NotExactError):
                return _without_all_steps(first, into, exits, counts, readings.T)
        if size > _MOST_DENSE or work_of(into, most) < squaring:
            affordable = exponential.MOST_WORK / work_of(into, 1)
            limit = affordable if most < affordable else affordable / 20
            return _iterated(first, into, exits, counts, readings.T, limit)
    step = np.zeros((size + 1, size + 1))
    np.add.at(step, (source, target), values)
    step[:, -1] = np.append(exits, 1)
    dense = readings if isinstance(readings, np.ndarray) else readings.toarray()
    dense, now = np.pad(dense, ((0, 1), (0, 0))), np.tile(np.append(first, 0), (len(counts), 1))
    before = np.zeros((len(counts), dense.shape[1]))
    exponential.add_whole_steps(now, before, counts, step, dense)
    result = np.array([now @ dense, before])
    return np.concatenate([result, ROUNDING * (size + 20) * np.log2(2 + most) * np.abs(result)])


def _without_all_steps(
    first: Floats, into: Sparse, exits: Floats, counts: Floats, readings: Sparse
) -> Floats:
    try:
        return _iterated(first, into, exits, counts, readings, _TRIAL)
    except NotExactError:
        if len(first) > _MOST_FOR_KRYLOV:
            raise
    paths = np.diff(into.indptr) @ np.bincount(into.indices, minlength=len(first)).astype(float)
    if paths > _MOST_FILL * into.nnz:
        return _in_krylov_spaces(first, into, exits, counts, readings)
    # A random walk alternates between odd and even states, which the Krylov method cannot follow.
    # The chain of double steps does not alternate.
    (pairs, odd), weights = np.divmod(counts, 2.0), sparse.csr_array(readings)
    both = sparse.vstack([weights, weights @ into], format="csr")
    result = _in_krylov_spaces(first, into @ into, exits + exits @ into, pairs, both)
    (even, after), odd = np.split(result, 2, axis=2), odd[:, None]
    result = np.where(odd, after, even)
    result[1::2] = even[1::2] + after[1::2] + odd * even[::2]
    return result


def _in_krylov_spaces(
    first: Floats, into: Sparse, exits: Floats, counts: Floats, readings: Sparse
) -> Floats:
    from smp.linalg.krylov import propagate_steps

    opening = partial(_iterated, first, into, exits, most=np.inf)
    return propagate_steps(opening, into, exits, counts, readings)


def _iterated(
    first: Floats, into: Sparse, exits: Floats, counts: Floats, readings: Sparse, most: float
) -> Floats:
    """The power method, which gives up after `most` steps unless the distribution repeats."""
    result, vector, last = np.zeros((2, len(counts), readings.shape[0])), first, int(counts.max())
    total, drift, leaks = np.zeros(readings.shape[0]), 0.0, exits.any()
    for done in range(0, last + 1, _RUN):
        before, block, lost = vector, [], 0.0
        for _ in range(min(_RUN, last + 1 - done)):
            block.append(readings @ vector)
            lost += float(exits @ vector) if leaks else 0.0
            vector = into @ vector
        reads = np.array(block)
        sums = np.concatenate([0 * reads[:1], np.cumsum(reads, axis=0)])
        runs, offsets = np.divmod(counts - done, _RUN)
        inside, offsets = runs == 0, offsets.astype(int)
        result[:, inside] = reads[offsets[inside]], total + sums[offsets[inside]]
        progress.advance("Stepping through time", done, last)
        if done + _RUN > last or not (mass := before.sum()):
            result[1, runs > 0] = total
            drift = 0.0
            break
        kept = 1 - lost / mass if lost < mass / 2 else vector.sum() / mass
        change = np.max(np.abs(vector - kept * before) / np.maximum(vector, IGNORED_BELOW * mass))
        # The distribution repeats only if this drift, kept up until absorption, is negligible.
        lifetime = -np.log(IGNORED_BELOW) * mass / (lost or EPSILON**9)
        drift = change * min((last - done) / _RUN, lifetime)
        if drift < (DRIFT_AT_REST if change < NOISE else DRIFT_ALLOWED):
            later = runs > 0
            factors, repeats = _geometric(lost / mass, kept, runs[later, None])
            result[0, later] = factors * reads[offsets[later]]
            result[1, later] = total + repeats * sums[-1] + factors * sums[offsets[later]]
            break
        total = total + sums[-1]
        if done > most:
            raise NotExactError(
                f"this chain of {len(first):,} states would need all of its {last:,} steps; ask "
                "for earlier times, or use 'solve' for the steady state"
            )
    return np.concatenate([result, (drift + 4 * EPSILON * (done + _RUN)) * np.abs(result)])


def _geometric(lost: float, kept: float, runs: Floats) -> tuple[Floats, Floats]:
    """The probability of surviving some blocks of steps, and its sum over the earlier blocks."""
    with np.errstate(divide="ignore"):
        logs = runs * (np.log1p(-lost) if lost < 0.5 else np.log(kept))
    return np.exp(logs), -np.expm1(logs) / lost if lost else runs
