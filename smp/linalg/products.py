"""One jump of a uniformized chain, compiled so that it needs no copy of the rates."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Indices
from smp.compiling import jit


@jit()
def jump(
    indptr: Indices,
    indices: Indices,
    rates: Floats,
    scale: float,
    stays: Floats,
    before: Floats,
    after: Floats,
    low: int,
    high: int,
) -> None:
    """Fill `after[low:high]`. The sparse rows hold the rates into each state."""
    # Unsigned indices spare numba the test for a negative index.
    for state in range(np.uint64(low), np.uint64(high)):
        inflow = 0.0
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + np.uint64(1)])):
            inflow += rates[entry] * before[np.uint32(indices[entry])]
        after[state] = stays[state] * before[state] + scale * inflow
