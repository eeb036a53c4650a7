"""Sparse state reduction, one dense front at a time, with the bulk of the work in BLAS.

The multifrontal method (Duff and Reid, ACM Trans. Math. Software 9, 1983), with the pivots of
Grassmann, Taksar and Heyman. The chain must be irreducible.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Indices
from smp.compiling import jit

_BLOCK = 48
_RESCALE_ABOVE = 1e100  # a share this far above the last state's would soon overflow


@jit(fastmath={"reassoc", "contract"})
def _reduce(front: Floats, pivots: int, outflow: Floats, least: float) -> int:
    """Eliminate the first states of a front. Returns one whose outflow is below `least`, or -1."""
    size = len(front)
    for low in range(0, pivots, _BLOCK):
        high = min(low + _BLOCK, pivots)
        for k in range(low, high):
            row = front[k, k + 1 :]
            total = 0.0
            for j in range(len(row)):
                total += row[j]
            if total <= least:
                return k
            outflow[k] = total
            for j in range(len(row)):
                row[j] /= total
            for i in range(k + 1, high):
                rate, other = front[i, k], front[i, k + 1 :]
                if rate != 0:
                    for j in range(len(row)):
                        other[j] += rate * row[j]
        left, top = np.empty((high - low, size - high)), np.empty((high - low, size - high))
        for i in range(high, size):
            for k in range(high - low):
                left[k, i - high] = front[i, low + k]
        # Transposed, so that the long loops run along memory.
        for k in range(high - low):
            row = left[k]
            for i in range(k + 1, high - low):
                rate, other = front[low + k, low + i], left[i]
                if rate != 0:
                    for j in range(len(row)):
                        other[j] += rate * row[j]
            for j in range(size - high):
                front[high + j, low + k] = row[j]
            row, other = front[low + k, high:], top[k]
            for j in range(len(row)):
                other[j] = row[j]
        for first in range(0, size - high, 256):
            part = np.ascontiguousarray(left[:, first : first + 256])
            if not part.any():
                continue
            update = np.dot(part.T, top)
            for i in range(len(update)):
                other, row = front[high + first + i, high:], update[i]
                for j in range(len(row)):
                    other[j] += row[j]
    return -1


@jit()
def eliminate(
    out_of: tuple[Indices, Indices, Floats],
    into: tuple[Indices, Indices, Floats],
    bounds: Indices,
    tree: tuple[Indices, Indices, Indices, Indices],
    span: tuple[int, int],
    store: tuple[Floats, Indices, Floats, Indices, Floats],
    least: float,
) -> int:
    """Reduce the fronts in `span`. Returns a state that has no way on, or -1.

    `store` holds the eliminated columns and their offsets, the updates that wait for a parent and
    their offsets, and each state's outflow.
    """
    pointers, border, child, sibling = tree
    columns, column_at, waiting, waiting_at, outflow = store
    # Unsigned indices spare the test for counting from the end.
    place, here = np.empty(len(outflow), np.uint32), np.empty(len(outflow), np.uint32)
    for index in range(span[0], span[1]):
        low, high = bounds[index], bounds[index + 1]
        later, own = border[pointers[index] : pointers[index + 1]], high - low
        size = own + len(later)
        for k in range(size):
            place[low + k if k < own else later[k - own]] = k
        front = np.zeros((size, size))
        for state in range(low, high):
            for entry in range(out_of[0][state], out_of[0][state + 1]):
                if out_of[1][entry] >= low:
                    front[state - low, place[out_of[1][entry]]] += out_of[2][entry]
            for entry in range(into[0][state], into[0][state + 1]):
                if into[1][entry] >= high:
                    front[place[into[1][entry]], state - low] += into[2][entry]
        source = child[index]
        while source >= 0:
            theirs, at = border[pointers[source] : pointers[source + 1]], waiting_at[source]
            for k in range(len(theirs)):
                here[k] = place[theirs[k]]
            for i in range(len(theirs)):
                row, update = front[here[i]], waiting[at + i * len(theirs) :]
                for j in range(len(theirs)):
                    row[here[j]] += update[j]
            source = sibling[source]
        stuck = _reduce(front, own - (high == len(outflow)), outflow[low:], least)
        if stuck >= 0:
            return int(low + stuck)
        for k in range(own):
            column = columns[column_at[index] + k * size :]
            for i in range(size):
                column[i] = front[i, k]
        for i in range(len(later)):
            row, update = front[own + i, own:], waiting[waiting_at[index] + i * len(later) :]
            for j in range(len(later)):
                update[j] = row[j]
    return -1


@jit()
def waiting_places(tree: tuple[Indices, Indices, Indices, Indices]) -> tuple[Indices, int]:
    """Where each front's update waits on a stack, and the greatest height of that stack."""
    pointers, _, child, sibling = tree
    fronts = len(child)
    at, stack = np.zeros(fronts, np.int64), np.zeros(fronts, np.int64)
    used = np.zeros(fronts, np.bool_)
    count = height = tallest = 0
    for index in range(fronts):
        source = child[index]
        while source >= 0:
            used[source] = True
            source = sibling[source]
        while count and used[stack[count - 1]]:
            count -= 1
            height = at[stack[count]]
        at[index], stack[count] = height, index
        count += 1
        height += (pointers[index + 1] - pointers[index]) ** 2
        tallest = max(tallest, height)
    return at, tallest


@jit()
def back_substitute(
    bounds: Indices,
    pointers: Indices,
    border: Indices,
    columns: Floats,
    column_at: Indices,
    outflow: Floats,
) -> Floats:
    """The stationary distribution, up to a factor, from the last state back to the first."""
    shares = np.zeros(len(outflow))
    shares[-1] = 1.0
    for index in range(len(bounds) - 2, -1, -1):
        low, own = bounds[index], bounds[index + 1] - bounds[index]
        later = border[pointers[index] : pointers[index + 1]]
        size = own + len(later)
        for k in range(min(own, len(outflow) - 1 - low) - 1, -1, -1):
            column, inflow = columns[column_at[index] + k * size :], 0.0
            for i in range(k + 1, own):
                inflow += shares[low + i] * column[i]
            for i in range(len(later)):
                inflow += shares[later[i]] * column[own + i]
            if inflow > _RESCALE_ABOVE * outflow[low + k]:
                for i in range(low + k + 1, len(shares)):
                    shares[i] *= outflow[low + k] / inflow
                shares[low + k] = 1.0
            else:
                shares[low + k] = inflow / outflow[low + k]
    return shares
