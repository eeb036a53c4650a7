"""Transient distributions of a Markov chain, with small probabilities kept relatively accurate."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from smp import progress
from smp.arrays import Array, Numbers, Sparse
from smp.errors import NotExactError

MOST_WORK = 2e11  # arrow visits: some minutes


def poisson(count: Numbers, mean: Numbers) -> Array:
    """Poisson probabilities, in a form that does not cancel when the mean is large."""
    k = np.maximum(count, 1.0)
    stirling = np.where(
        k < 50,
        special.gammaln(k + 1) + k - k * np.log(k),
        0.5 * np.log(2 * np.pi * k) + (1 / 12 - (1 / 360 - 1 / (1260 * k**2)) / k**2) / k,
    )
    with np.errstate(divide="ignore"):
        logs = k * (np.log(mean / k) - (mean / k - 1)) - stirling
    return np.asarray(np.exp(np.where(count > 0, logs, -mean)))


def propagate(initial: Array, moves: Array, exits: Array, times: Array) -> tuple[Array, Array]:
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


def propagate_sparse(
    initial: Array,
    moves: Sparse,
    outflow: Array,
    times: Array,
    readings: Sparse,
    budget: float = MOST_WORK,
) -> tuple[Array, Array, float]:
    """As `propagate`, by uniformization, seen through the rows of `readings`; and its error.

    `moves` holds the rates *into* each state in its rows, and `outflow` each state's total rate.
    """
    rate = 1.02 * outflow.max() or 1.0
    stay, means = 1 - outflow / rate, rate * times
    # Far enough for the Poisson tail to be below 1e-40.
    needed = int(means.max() + 13.5 * math.sqrt(means.max()) + 60)
    now, spent = np.zeros((2, len(times), readings.shape[0]))
    vector, block, drift = initial.astype(float), [], 0.0
    checkpoint, effort = vector, moves.nnz + len(vector) + 30_000
    for count in range(needed + 1):
        block.append(readings @ vector)
        if len(block) == 32 or count == needed:
            counts = np.arange(count + 1 - len(block), count + 1)
            now += poisson(counts, means[:, None]) @ np.array(block)
            spent += special.gammainc(counts + 1, means[:, None]) @ np.array(block) / rate
            last, block = block[-1], []
            progress.advance("Stepping through time", count, needed)
            change = np.max(np.abs(vector - checkpoint) / np.maximum(vector, 1e-60))
            # Settled only if the present drift, kept up to the end, could not matter.
            drift = change * (needed - count) / 32
            if count < needed and drift < 1e-9:
                now += special.gammainc(count + 1, means)[:, None] * last
                left = means * special.gammainc(count + 1, means)
                left -= (count + 1) * special.gammainc(count + 2, means)
                spent += np.maximum(left, 0)[:, None] * last / rate
                break
            checkpoint = vector
            if count * effort > budget / 20 and needed * effort > budget:
                raise NotExactError(
                    f"this chain of {len(initial):,} states would need {needed:,} steps to reach "
                    f"t = {times.max():g}; ask for earlier times, or use 'solve' for the long run"
                )
        vector = stay * vector + moves @ vector / rate
    return now, spent, drift + 4e-16 * (count + 10)
