"""Transient distributions of a Markov chain, with small probabilities kept relatively accurate.

Uniformization (Jensen, 1953) has only positive terms. For a small chain one short step of it is
squared (Moler and Van Loan, SIAM Review 45, 2003, method 3).
"""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
from scipy import special

from smp import progress
from smp.arrays import Floats, Numbers, Sparse
from smp.errors import NotExactError
from smp.rounding import EPSILON, NOISE, TINY
from smp.workers import cores

_WORTH_COMPILING = 1e9  # transition visits, below which loading numba takes longer than it saves
_RUN = 16  # steps between checks
_SERIES = 14  # terms past the longest route, at a mean of half a jump
MOST_WORK = 2e11  # transition visits: some minutes
_STEP_OVERHEAD = 30_000  # the cost of a product, in transition visits
_TRANSITIONS_PER_THREAD = 1_000_000  # below which sharing a product does not pay
UNWATCHED = 1e-60  # a probability whose relative change no longer counts
STILL = 1e-7  # drift allowed once the distribution moves only by rounding
SETTLED = 1e-9  # drift allowed while it still moves
POISSON_TAIL = 1e-40  # the weight of the steps that are never taken
_SUMMED = 1e-11  # the weight still to come, relative to any reading, at which the sum stops


def stirling_gap(x: Numbers) -> Numbers:
    """log Γ(x) + x - x log x, by Stirling's series where the terms would cancel."""
    series = 0.5 * np.log(2 * np.pi / x) + (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x
    return np.where(x < 50, special.gammaln(x) + x - x * np.log(x), series)


def poisson(count: Numbers, mean: Numbers) -> Floats:
    """Poisson probabilities, in a form that does not cancel when the mean is large."""
    k = np.maximum(count, 1.0)
    with np.errstate(divide="ignore"):
        logs = k * (np.log(mean / k) - (mean / k - 1)) - stirling_gap(k) - np.log(k)
    return np.asarray(np.exp(np.where(count > 0, logs, -mean)))


def propagate(
    initial: Floats, moves: Floats, exits: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """The distribution at each time, and the time spent in each state so far.

    A short step is summed from positive terms and then squared, so the cost grows with the
    logarithm of the time.
    """
    size = len(exits) + 1
    rates = np.zeros((size, size))
    rates[:-1, :-1], rates[:-1, -1] = moves, exits
    np.fill_diagonal(rates, 0)
    outflow = rates.sum(axis=1)
    step = 2.0 ** -math.ceil(math.log2(4 * outflow.max() or 1.0))
    jump = 2 * step * rates
    np.fill_diagonal(jump, 1 - 2 * step * outflow)
    counts = np.arange(min(size + 18, 150))
    powers = [np.append(initial, 0.0)]
    for _ in counts[1:]:
        powers.append(powers[-1] @ jump)
    whole, part = np.divmod(times / step, 1.0)
    half = part[:, None] / 2
    chances = np.cumprod(np.hstack([np.exp(-half), half / counts[1:]]), axis=1)
    # A Poisson tail beyond these counts is below rounding, since the mean is at most a half.
    beyond = np.cumsum(chances[:, :0:-1], axis=1)[:, ::-1]
    now, spent = chances @ np.array(powers), beyond @ np.array(powers[:-1]) * (2 * step)
    power, over_step, within_step = np.eye(size), np.zeros_like(jump), np.zeros_like(jump)
    for chance, later in zip(poisson(counts, 0.5), special.gammainc(counts + 1, 0.5)):
        over_step += chance * power
        within_step += 2 * step * later * power
        power = power @ jump
    while whole.any():
        # Rounding would otherwise act as a leak, doubled by every squaring.
        over_step /= over_step.sum(axis=1, keepdims=True)
        whole, odd = np.divmod(whole, 2.0)
        rows = np.flatnonzero(odd)
        spent[rows] += now[rows] @ within_step
        now[rows] = now[rows] @ over_step
        within_step += over_step @ within_step
        over_step = over_step @ over_step
    return now[:, :-1], spent[:, :-1]


def transition_matrices(moves: Floats, times: Floats) -> Floats:
    """exp(Qt) for each time, where `moves` holds the rates off the diagonal."""
    size, outflow = len(moves), moves.sum(axis=1)
    pace = outflow.max() or 1.0
    squarings = max(math.ceil(math.log2(2 * pace * times.max() + TINY)), 0)
    jump, powers = (moves + np.diag(pace - outflow)) / pace, [np.eye(size)]
    for _ in range(size + _SERIES):
        powers.append(powers[-1] @ jump)
    ratios = np.ldexp(pace * times, -squarings)[:, None] / np.arange(1, len(powers))
    found = powers[0] + np.tensordot(np.cumprod(ratios, axis=1), powers[1:], 1)
    for count in range(squarings + 1):
        found = found @ found if count else found
        found /= found.sum(axis=2, keepdims=True)
    return np.asarray(found)


def work_of(moves: Sparse, steps: float) -> float:
    """The transition visits that some steps of uniformization cost."""
    return float(steps * (moves.nnz + moves.shape[0] + _STEP_OVERHEAD))


def propagate_sparse(
    initial: Floats,
    moves: Sparse,
    outflow: Floats,
    times: Floats,
    readings: Sparse,
    budget: float = MOST_WORK,
) -> tuple[Floats, Floats, float]:
    """As `propagate`, by uniformization, seen through the rows of `readings`; and its error.

    `moves` holds the rates *into* each state in its rows, and `outflow` each state's total rate.
    """
    moves = moves.tocsr()
    visits = moves.nnz * outflow.max() * times.max()
    if is_large := visits > _WORTH_COMPILING or moves.nnz >= _TRANSITIONS_PER_THREAD:
        from smp.linalg.products import jump
    rate = 1.02 * outflow.max() or 1.0
    means = rate * times
    scale, stays = 1 / rate, 1 - outflow / rate
    step = moves.indptr, moves.indices, moves.data, scale, stays
    # Far enough for the Poisson tail to be below 1e-40.
    needed = int(means.max() + 13.5 * math.sqrt(means.max()) + 60)
    now, spent = np.zeros((2, len(times), readings.shape[0]))
    vector, effort = initial.astype(float), work_of(moves, 1)
    shares = np.linspace(0, moves.nnz, 1 + min(cores(), 1 + moves.nnz // _TRANSITIONS_PER_THREAD))
    spans = list(pairwise([0, *np.searchsorted(moves.indptr, shares[1:-1]).tolist(), len(vector)]))
    readings = readings if isinstance(readings, np.ndarray) else readings.tocsr()
    spare = np.empty_like(vector)
    for first in range(0, needed + _RUN, _RUN):
        counts, before, block = np.arange(first, first + _RUN), vector.copy(), []
        with ThreadPoolExecutor(len(spans)) as threads:
            for _ in counts:
                # The compiled product lets go of the interpreter, so cores can share a large one.
                others = [threads.submit(jump, *step, vector, spare, *span) for span in spans[1:]]
                if is_large:
                    jump(*step, vector, spare, *spans[0])
                else:  # in one span
                    spare[:] = stays * vector + scale * (moves @ vector)
                block.append(readings @ vector)
                for other in others:
                    other.result()
                vector, spare = spare, vector
        now += poisson(counts, means[:, None]) @ np.array(block)
        spent += special.gammainc(counts + 1, means[:, None]) @ np.array(block) / rate
        progress.advance("Stepping through time", first, needed)
        done, last = first + _RUN, readings @ vector
        tail = special.gammainc(done, means)
        change = np.max(np.abs(vector - before) / np.maximum(vector, UNWATCHED))
        # Settled only if the present drift, kept up to the end, could not matter.
        drift = change * max(needed - done, 0) / _RUN
        if drift < (STILL if change < NOISE else SETTLED):
            break
        drift = float(
            np.max(
                tail[:, None] / np.maximum(now, TINY), where=tail[:, None] > POISSON_TAIL, initial=0
            )
        )
        if drift < _SUMMED:
            break
        if done * effort > budget / 20 and needed * effort > budget:
            raise NotExactError(
                f"this chain of {len(initial):,} states would need {needed:,} steps to reach "
                f"t = {times.max():g}; ask for earlier times, or use 'solve' for the long run"
            )
    # Whatever weight is left goes to the last distribution.
    left = np.maximum(means * tail - done * special.gammainc(done + 1, means), 0)
    return (
        now + tail[:, None] * last,
        spent + left[:, None] * last / rate,
        drift + 2 * EPSILON * done,
    )
