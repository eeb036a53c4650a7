"""Type names for arrays, and a way to make ragged copies."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A float, or an array of them that broadcasts; numpy's own types cannot say this usefully.
Numbers: TypeAlias = Any
# A scipy.sparse array, for which SciPy ships no types.
Sparse: TypeAlias = Any


def copies(counts: Array) -> tuple[Array, Array]:
    """For items with these numbers of copies: each copy's item and its number."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]
