"""Convolutions of sequences of matrices, and the discrete renewal equation u = g + u * b.

The equation is solved by divide and conquer with the FFT (Hairer, Lubich and Schlichte, SIAM J.
Sci. Stat. Comput. 6, 1985), so its rounding error is relative to a sequence's largest term.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smp.arrays import Floats

_RUN = 64  # terms solved one by one; longer runs are halved and joined by convolution
_MOST_DIRECT = 2e7  # multiply-adds, above which a convolution goes by FFT


def convolve(left: Floats, right: Floats, count: int) -> Floats:
    """The first `count` terms of sum(left[m] @ right[n - m]); time is the first axis."""
    left, right = left[:count], right[:count]
    out = np.zeros((count, left.shape[1], right.shape[2]))
    if min(len(left), len(right)) <= 4:
        for lag in range(min(len(left), len(right))):
            if len(left) < len(right):
                part = left[lag] @ right[: count - lag]
            else:
                part = left[: count - lag] @ right[lag]
            out[lag : lag + len(part)] += part
    elif len(right) <= 160 and count * right[..., 0].size * left.shape[1] < _MOST_DIRECT:
        padded = np.zeros((count + len(right) - 1, *left.shape[1:]))
        padded[len(right) - 1 :][: len(left)] = left
        windows = sliding_window_view(padded, len(right), axis=0).transpose(0, 1, 3, 2)
        flat = windows.reshape(count * left.shape[1], -1) @ right[::-1].reshape(-1, out.shape[2])
        out[:] = flat.reshape(out.shape)
    else:
        from scipy import fft

        size = fft.next_fast_len(len(left) + len(right), real=True)
        product = fft.rfft(left, size, axis=0) @ fft.rfft(right, size, axis=0)
        out[:size] = fft.irfft(product, size, axis=0)[:count]
    return out


def _inverse(matrix: Floats) -> Floats:
    inverse = np.linalg.inv(matrix)
    # One step of iterative refinement makes the small entries accurate too.
    return np.asarray(inverse + inverse @ (np.eye(len(matrix)) - matrix @ inverse))


def _one_by_one(forcing: Floats, blocks: Floats) -> Floats:
    count, rows, width = forcing.shape
    inverse, lags = _inverse(np.eye(width) - blocks[0]), min(len(blocks), count) - 1
    history = blocks[lags:0:-1].reshape(-1, width) @ inverse
    values = np.ascontiguousarray((forcing @ inverse).transpose(1, 0, 2)).reshape(rows, -1)
    for term in range(1, count if lags else 0):
        here, depth = term * width, min(term, lags) * width
        values[:, here : here + width] += values[:, here - depth : here] @ history[-depth:]
    return values.reshape(rows, count, width).transpose(1, 0, 2)


def solve_renewal(forcing: Floats, blocks: Floats) -> Floats:
    """The u with u[n] = forcing[n] + sum(u[m] @ blocks[n - m] for m <= n)."""
    count, _, width = forcing.shape
    if count <= 4 * _RUN or (width > 16 and len(blocks) <= 4 * _RUN):
        return _one_by_one(forcing, blocks)
    run, values, response = _RUN, forcing.copy(), None
    if width <= 16:
        run = 512 // width
        impulse = np.zeros((run, width, width))
        impulse[0] = np.eye(width)
        terms, lags = _one_by_one(impulse, blocks), np.arange(run) - np.arange(run)[:, None]
        causal = terms[lags] * (lags >= 0)[..., None, None]
        response = causal.transpose(0, 2, 1, 3).reshape(run * width, -1)
    for number, low in enumerate(range(0, count, run), 1):
        part, high = values[low : low + run], min(low + run, count)
        if response is None:
            part[:] = _one_by_one(part, blocks)
        else:
            flat = part.transpose(1, 0, 2).reshape(part.shape[1], -1)
            solved = flat @ response[: flat.shape[1], : flat.shape[1]]
            part[:] = solved.reshape(part.shape[1], -1, width).transpose(1, 0, 2)
        # The largest aligned run that ends here now acts on the next run of the same length.
        span = min(run * (number & -number), len(blocks) - 1)
        ahead = min(span, count - high)
        if ahead > 0:
            effect = convolve(values[high - span : high], blocks, span + ahead)
            values[high : high + ahead] += effect[span:]
    return values
