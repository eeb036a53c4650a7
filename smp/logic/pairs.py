"""The events "f is false and g is true", for the children f and g of a diagram's nodes.

Their probabilities could be had as differences only for a coherent function, and would then lose
their relative accuracy.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from smp.arrays import Indices
from smp.logic.formulas import TRUE
from smp.logic.layers import Layer, too_large

_NEVER = 2  # the edge to a pair of equal functions


class Pairs(NamedTuple):
    """A diagram whose nodes are pairs (f, g). An odd edge stands for (g, f).

    Node 0 is (true, false), so that only the edge TRUE is certain, and node 1 is any (f, f).
    """

    size: int
    layers: list[Layer]
    starts: list[Indices]  # in each layer, the edge for each node and each change of branch


def paired(
    layers: Sequence[Layer], changes: Sequence[Sequence[tuple[int, int]]], most_nodes: int
) -> Pairs:
    """Follow the two children down together, for all changes at once and a layer at a time."""
    begins = np.array([layer.edges.start for layer in layers])
    # For each layer, the pairs that begin there, and the places that need their numbers.
    waiting: list[list[tuple[Indices, Indices, Indices]]] = [[] for _ in layers]

    def request(old: Indices, new: Indices) -> Indices:
        """Edges to these pairs, which are completed when their layer is reached."""
        edges = np.where(old == new, _NEVER, new).astype(np.int32)
        (places,) = ((old != new) & (old | new > TRUE)).nonzero()
        if not len(places):
            return edges
        old, new = old[places], new[places]
        lesser, greater = np.minimum(old, new), np.maximum(old, new)
        # Negating both functions is the same as swapping them.
        negated = lesser & 1
        edges[places] = (old > new) ^ negated
        keys = (lesser ^ negated) << 32 | greater ^ negated
        top = begins.searchsorted(np.where(lesser > TRUE, lesser, greater), "right") - 1
        order = top.argsort()
        (changed,) = np.diff(top[order]).nonzero()
        for begin, end in pairwise([0, *(changed + 1).tolist(), len(order)]):
            part = order[begin:end]
            waiting[top[part[0]]].append((keys[part], edges, places[part].astype(np.int32)))
        return edges

    size, cells, found, starts = 2, 0, [], []
    for layer, wanted, requests in zip(layers, changes, waiting):
        asked = np.concatenate([np.zeros(0, np.int64), *(keys for keys, _, _ in requests)])
        keys, numbers = np.unique(asked, return_inverse=True)
        for _, edges, places in requests:
            edges[places] += 2 * (size + numbers[: len(places)])
            numbers = numbers[len(places) :]
        requests.clear()
        cells += len(keys) * layer.width + len(layer.children) * len(wanted)
        if cells > 2 * most_nodes:
            raise too_large(most_nodes)
        onward = _cofactors(layer, np.array([keys >> 32, keys & 2**32 - 1])).reshape(2, -1)
        begun = layer.children[:, np.array(wanted, int).reshape(-1, 2)].reshape(-1, 2).T
        edges = request(*np.concatenate([onward, begun], axis=1))
        children = edges[: onward.shape[1]].reshape(len(keys), layer.width)
        found.append(layer._replace(first=size, children=children))
        starts.append(edges[onward.shape[1] :].reshape(len(layer.children), len(wanted)))
        size += len(keys)
    return Pairs(size, found, starts)


def _cofactors(layer: Layer, edges: Indices) -> Indices:
    """What each edge leads to, for each branch of the layer."""
    rows = (edges >> 1) - layer.first
    is_here = (rows >= 0) & (rows < len(layer.children))
    children = layer.children.take(rows, axis=0, mode="clip") ^ (edges & 1)[..., None]
    return np.where(is_here[..., None], children, edges[..., None])
