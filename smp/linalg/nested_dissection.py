"""An elimination order by nested dissection, and the fill-in that the order causes.

Separators are levels of a breadth-first search (George and Liu, SIAM J. Numer. Anal. 15, 1978). A
*front* is a block of consecutive states that are eliminated together, and its *border* is the later
states to which it is linked.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Indices, Mask
from smp.compiling import jit

_LEAF = 16


@jit()
def _search(
    indptr: Indices, indices: Indices, root: int, part: Indices, depth: Indices, queue: Indices
) -> int:
    """Search the root's part breadth first, over the states of depth -1, and return their count."""
    queue[0], depth[root], done, count = root, 0, 0, 1
    while done < count:
        state = queue[done]
        done += 1
        for other in indices[indptr[state] : indptr[state + 1]]:
            if depth[other] < 0 and part[other] == part[root]:
                depth[other] = depth[state] + 1
                queue[count] = other
                count += 1
    return count


@jit()
def dissect(indptr: Indices, indices: Indices, order: Indices, free: int, widest: int) -> Mask:
    """Reorder `order[:free]` in place, and mark the position at which each front begins.

    The result is empty if a separator has more than `widest` states.
    """
    size = len(order)
    begins = np.zeros(size + 1, np.bool_)
    begins[free] = begins[size] = True
    part, depth = np.full(size, -1, np.int32), np.zeros(size, np.int32)
    queue = np.empty(size, np.int32)
    todo = [(0, free)]
    while todo:
        low, high = todo.pop()
        if high - low <= _LEAF:
            begins[low] = True
            continue
        states = order[low:high].copy()
        for state in states:
            part[state], depth[state] = low, -1
        count = _search(indptr, indices, states[0], part, depth, queue)
        if count < high - low:
            position = low
            for state in states:
                if state == states[0] or depth[state] < 0:
                    if state != states[0]:
                        count = _search(indptr, indices, state, part, depth, queue)
                    for step in range(count):
                        order[position + step] = queue[step]
                    todo.append((position, position + count))
                    position += count
            continue
        for state in states:
            depth[state] = -1
        _search(indptr, indices, queue[count - 1], part, depth, queue)
        middle = min(max(depth[queue[count // 2]], 1), depth[queue[count - 1]])
        before = within = 0
        for state in states:
            before += depth[state] < middle
            within += depth[state] == middle
        if within > widest:
            return begins[:0]
        for step in range(count):
            position = step
            if step >= before:
                position += count - before - within if step < before + within else -within
            order[low + position] = queue[step]
            part[queue[step]] = -1
        begins[high - within] = True
        todo.append((low, low + before))
        todo.append((low + before, high - within))
    return begins


@jit()
def borders(
    indptr: Indices, indices: Indices, bounds: Indices, budget: float
) -> tuple[Indices, Indices, Indices, Indices, float]:
    """The symbolic factorisation: the border of each front, and the assembly tree.

    States are numbered in elimination order. Returns the borders (pointers and states), each
    front's first child and next sibling, and the multiply-adds. It stops once they exceed `budget`.
    """
    fronts, size = len(bounds) - 1, len(indptr) - 1
    pointers, states = np.zeros(fronts + 1, np.int64), np.empty(4 * size, np.int32)
    child, sibling = np.full(fronts, -1, np.int64), np.full(fronts, -1, np.int64)
    mark, border = np.full(size, -1, np.int32), np.empty(size, np.int32)
    work = 0.0
    for front in range(fronts):
        end, count, source = bounds[front + 1], 0, front
        touched = indices[indptr[bounds[front]] : indptr[end]]
        while True:
            for other in touched:
                if other >= end and mark[other] != front:
                    mark[other], border[count] = front, other
                    count += 1
            source = child[front] if source == front else sibling[source]
            if source < 0:
                break
            touched = states[pointers[source] : pointers[source + 1]]
        pivots = float(end - bounds[front])
        work += pivots * (count * (count + pivots) + pivots**2 / 3) + 20.0 * count**2
        if work > budget:
            break
        pointers[front + 1] = pointers[front] + count
        if pointers[front + 1] > len(states):
            states = np.concatenate((states, states))
        first = size
        for step in range(count):
            states[pointers[front] + step] = border[step]
            first = min(first, border[step])
        if count:
            parent = np.searchsorted(bounds, first, side="right") - 1
            sibling[front], child[parent] = child[parent], front
    return pointers, states, child, sibling, work
