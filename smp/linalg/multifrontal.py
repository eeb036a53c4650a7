"""Sparse GTH elimination by the multifrontal method, with most of the work done in BLAS.

The chain must be irreducible. States are eliminated one dense front at a time (Duff and Reid, ACM
Trans. Math. Software 9, 1983), with the pivots of Grassmann, Taksar and Heyman.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Indices
from smp.compiling import jit

_BLOCK = 48
_RESCALE_ABOVE = 1e100  # the ratio of two probabilities at which rescaling prevents overflow


@jit(fastmath={"reassoc", "contract"})
def _reduce(front: Floats, pivots: int, outflow: Floats, least: float) -> int:
    """Eliminate a front's first states. Return a state whose pivot is at most `least`, or -1."""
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
    """Eliminate the fronts in `span`. Return a state whose pivot is at most `least`, or -1.

    `store` holds the eliminated columns and their offsets, the update matrices that wait for a
    parent and their offsets, and each state's pivot.
    """
    pointers, border, child, sibling = tree
    columns, column_at, waiting, waiting_at, outflow = store
    # Unsigned indices spare numba the test for a negative index.
    position, here = np.empty(len(outflow), np.uint32), np.empty(len(outflow), np.uint32)
    for index in range(span[0], span[1]):
        low, high = bounds[index], bounds[index + 1]
        later, pivots = border[pointers[index] : pointers[index + 1]], high - low
        size = pivots + len(later)
        for k in range(size):
            position[low + k if k < pivots else later[k - pivots]] = k
        front = np.zeros((size, size))
        for state in range(low, high):
            for entry in range(out_of[0][state], out_of[0][state + 1]):
                if out_of[1][entry] >= low:
                    front[state - low, position[out_of[1][entry]]] += out_of[2][entry]
            for entry in range(into[0][state], into[0][state + 1]):
                if into[1][entry] >= high:
                    front[position[into[1][entry]], state - low] += into[2][entry]
        source = child[index]
        while source >= 0:
            theirs, at = border[pointers[source] : pointers[source + 1]], waiting_at[source]
            for k in range(len(theirs)):
                here[k] = position[theirs[k]]
            for i in range(len(theirs)):
                row, update = front[here[i]], waiting[at + i * len(theirs) :]
                for j in range(len(theirs)):
                    row[here[j]] += update[j]
            source = sibling[source]
        stuck = _reduce(front, pivots - (high == len(outflow)), outflow[low:], least)
        if stuck >= 0:
            return int(low + stuck)
        for k in range(pivots):
            column = columns[column_at[index] + k * size :]
            for i in range(size):
                column[i] = front[i, k]
        for i in range(len(later)):
            row, update = front[pivots + i, pivots:], waiting[waiting_at[index] + i * len(later) :]
            for j in range(len(later)):
                update[j] = row[j]
    return -1


@jit()
def stack_offsets(tree: tuple[Indices, Indices, Indices, Indices]) -> tuple[Indices, int]:
    """The offset of each front's update matrix on a stack, and the stack's greatest height."""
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
    pi = np.zeros(len(outflow))
    pi[-1] = 1.0
    for index in range(len(bounds) - 2, -1, -1):
        low, pivots = bounds[index], bounds[index + 1] - bounds[index]
        later = border[pointers[index] : pointers[index + 1]]
        size = pivots + len(later)
        for k in range(min(pivots, len(outflow) - 1 - low) - 1, -1, -1):
            column, inflow = columns[column_at[index] + k * size :], 0.0
            for i in range(k + 1, pivots):
                inflow += pi[low + i] * column[i]
            for i in range(len(later)):
                inflow += pi[later[i]] * column[pivots + i]
            if inflow > _RESCALE_ABOVE * outflow[low + k]:
                for i in range(low + k + 1, len(pi)):
                    pi[i] *= outflow[low + k] / inflow
                pi[low + k] = 1.0
            else:
                pi[low + k] = inflow / outflow[low + k]
    return pi
