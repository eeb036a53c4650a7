"""Probabilities of a structure function from its decision diagram (Rauzy 1993)."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smp.arrays import Floats, Indices, Mask
from smp.logic.formulas import FALSE, TRUE, Formula
from smp.logic.layers import Layer, build
from smp.logic.nodes import too_large

MOST_NODES = 4_000_000
_MOST_CELLS = 2**22  # nodes times points that are evaluated at once

# Probabilities, or whether they are positive: numpy adds truth values by "or".
Weights = NDArray[Any]
Change = tuple[int, int, int]


class _Pairs(NamedTuple):
    """A diagram whose nodes are pairs of functions f and g, and stand for "not f, but g".

    An odd edge swaps the two. Node 0 is the pair (true, false), and node 1 any pair of equals.
    """

    size: int
    layers: list[tuple[int, Indices]]  # the first node and the children, as in the diagram itself
    starts: list[Indices]  # for each layer, the pair for each node and each change of its branch


class Diagram:
    """The decision diagram of a gate: built once, and evaluated for many distributions.

    `distributions[v]` has a row for each value of variable v, and a column for each point. Each
    result is a polynomial in them with no negative coefficient.
    """

    def __init__(self, formula: Formula, root: int, most_nodes: int = MOST_NODES) -> None:
        self.most_nodes = most_nodes
        self.layers, self.root = build(formula, root, most_nodes)
        self.size = 1 + sum(len(layer.children) for layer in self.layers)
        self._layer_of = {layer.variable: index for index, layer in enumerate(self.layers)}
        self._last_pairs: tuple[object, _Pairs] | None = None

    def probability(self, distributions: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The probabilities that the function is true, and that it is false, at each point."""
        found = np.empty((2, _points(distributions)))
        for part in self._parts(found.shape[1], 0):
            values, _ = self._upward(distributions, part, float)
            found[:, part] = values[[self.root, self.root ^ 1]]
        return found[0], found[1]

    def critical(self, distributions: Sequence[Floats], changes: Sequence[Change]) -> Floats:
        """The probability that each change (variable, before, after) turns false into true."""
        return self._critical(distributions, changes, float)

    def can_change(self, changes: Sequence[Change]) -> Mask:
        """Whether each change turns false into true for some values of the other variables."""
        possible = {
            layer.variable: np.ones((len(layer.branches), 1), bool) for layer in self.layers
        }
        possible[0] = possible.get(0, np.ones((1, 1), bool))
        return self._critical(possible, changes, bool)[:, 0]

    def can_be_false(self, assignments: Sequence[tuple[int, int]]) -> Mask:
        """Whether the function can be false, given each (variable, value)."""
        # The edges that a path from the root can take, each with the sign that it has there.
        # Such a path may also pass a layer by, along an edge to a later node.
        leads = np.zeros(2 * self.size, bool)
        leads[self.root] = True
        furthest = {-1: self._furthest(np.array([self.root]))}
        allows = []
        for index, layer in enumerate(self.layers):
            children = _signed(layer.children)[leads[2 * layer.first : 2 * layer.nodes.stop]]
            is_passed = furthest[layer.owner] >= layer.nodes.stop
            allows.append(is_passed | (children != TRUE).any(axis=0))
            leads[children] = True
            furthest[layer.owner] = max(furthest[layer.owner], self._furthest(children))
            if layer.variable is None:
                entries = layer.module + np.flatnonzero(allows[index][:2])
                leads[entries] = True
                furthest[index] = self._furthest(entries)
        found = np.full(len(assignments), self.root != TRUE)
        for row, (variable, value) in enumerate(assignments):
            if (place := self._layer_of.get(variable)) is not None:
                found[row] = allows[place][self.layers[place].branches[value]]
        return found

    def _furthest(self, edges: Indices) -> int:
        """The last node of these that can be false. The constant comes after all others."""
        return self.size if FALSE in edges else int(edges.max(initial=0)) >> 1

    def _parts(self, points: int, more: int) -> Iterator[slice]:
        cells = more + sum(layer.children.size for layer in self.layers)
        step = max(1, _MOST_CELLS // (cells + 1))
        return (slice(begin, min(begin + step, points)) for begin in range(0, points, step))

    def _upward(self, distributions: Any, part: slice, kind: type) -> tuple[Weights, list[Weights]]:
        """The probability of each edge's function, and of each layer's branches."""
        values: Weights = np.empty((2 * self.size, part.stop - part.start), kind)
        values[FALSE], values[TRUE] = 0, 1
        weights = []
        for layer in reversed(self.layers):
            if layer.variable is None:
                weight = values[[layer.module ^ 1, layer.module]]
            else:
                weight = distributions[layer.variable][:, part]
                if len(weight) > layer.children.shape[1]:
                    weight = _sums(layer.branches, weight, layer.children.shape[1], kind)
            weights.append(weight)
            _combine(values, layer.first, layer.children, weight)
        return values, weights[::-1]

    def _critical(self, distributions: Any, changes: Sequence[Change], kind: type) -> Weights:
        # Each module changes too, since a change matters only if it gets through those around it.
        wanted = [{(0, 1): 0} if layer.variable is None else {} for layer in self.layers]
        asked: list[list[tuple[int, int, int]]] = [[] for _ in self.layers]
        for row, (variable, before, after) in enumerate(changes):
            if (index := self._layer_of.get(variable)) is not None:
                old, new = self.layers[index].branches[[before, after]].tolist()
                column = wanted[index].setdefault(
                    (min(old, new), max(old, new)), len(wanted[index])
                )
                asked[index].append((row, column, int(old > new)))
        pairs = self._pairs([list(branches) for branches in wanted])
        found: Weights = np.zeros((len(changes), _points(distributions)), kind)
        cells = 2 * pairs.size + max((start.size for start in pairs.starts), default=0)
        for part in self._parts(found.shape[1], cells):
            _, weights = self._upward(distributions, part, kind)
            points = part.stop - part.start
            differ: Weights = np.zeros((2 * pairs.size, points), kind)
            differ[TRUE] = 1
            for (first, children), weight in zip(reversed(pairs.layers), reversed(weights)):
                _combine(differ, first, children, weight)
            # An edge's weight is the probability that the function turns true if the edge's does.
            matters: Weights = np.zeros((2 * self.size, points), kind)
            matters[self.root] = 1
            for layer, weight, start, rows in zip(self.layers, weights, pairs.starts, asked):
                own = matters[2 * layer.first : 2 * layer.nodes.stop]
                signed = _signed(layer.children)
                _add_at(matters, signed, own[:, None] * weight)
                turns = [
                    np.einsum("np,ncp->cp", own, differ[_signed(start) ^ back]) for back in (0, 1)
                ]
                if layer.module:
                    matters[layer.module], matters[layer.module ^ 1] = turns[0][0], turns[1][0]
                for row, column, back in rows:
                    found[row, part] = turns[back][column]
        return found

    def _pairs(self, wanted: list[list[tuple[int, int]]]) -> _Pairs:
        last = self._last_pairs
        if last is None or last[0] != wanted:
            last = self._last_pairs = wanted, _paired(self.layers, wanted, self.most_nodes)
        return last[1]


def _points(distributions: Any) -> int:
    return int(distributions[0].shape[1]) if len(distributions) else 1


def _signed(children: Indices) -> Indices:
    """The children of each node, followed by those of its negation."""
    return (children[:, None] ^ np.array([[0], [1]], children.dtype)).reshape(
        2 * len(children), children.shape[1]
    )


def _combine(values: Weights, first: int, children: Indices, weight: Weights) -> None:
    found = values[2 * first : 2 * (first + len(children))]
    np.einsum("nbp,bp->np", values.take(_signed(children), axis=0), weight, out=found)


def _add_at(sums: Weights, rows: Indices, terms: Weights) -> None:
    points = sums.shape[1]
    np.add.at(sums.ravel(), (rows[..., None] * points + np.arange(points)).ravel(), terms.ravel())


def _sums(groups: Indices, terms: Weights, count: int, kind: type) -> Weights:
    sums: Weights = np.zeros((count, terms.shape[1]), kind)
    _add_at(sums, groups, terms)
    return sums


def _paired(layers: list[Layer], wanted: list[list[tuple[int, int]]], most_nodes: int) -> _Pairs:
    """Follow the two children of each change down together, a layer at a time."""
    firsts = np.array([layer.first for layer in layers])
    waiting: list[list[tuple[Indices, Indices, Indices]]] = [[] for _ in layers]

    def request(old: Indices, new: Indices) -> Indices:
        """Edges to these pairs, which are completed when their layer is reached."""
        shape = old.shape
        old, new = old.ravel(), new.ravel()
        edges = np.where(old == new, 2, new).astype(np.int32)
        places = np.flatnonzero((old != new) & ((old > TRUE) | (new > TRUE)))
        old, new = old[places].astype(np.int64), new[places].astype(np.int64)
        # (f, g) is the same event as (not g, not f), and the reverse of (g, f).
        swap = old > new
        lesser, greater = np.where(swap, new, old), np.where(swap, old, new)
        negated = lesser & 1
        edges[places] = swap ^ negated
        keys = (lesser ^ negated) << 32 | greater ^ negated
        top = np.searchsorted(firsts, np.where(lesser > TRUE, lesser, greater) >> 1, "right") - 1
        order = np.argsort(top)
        top, keys, places = top[order], keys[order], places[order].astype(np.int32)
        bounds = np.flatnonzero(np.diff(top, prepend=-1, append=-1)).tolist()
        for begin, end in itertools.pairwise(bounds):
            waiting[top[begin]].append((keys[begin:end].copy(), edges, places[begin:end].copy()))
        return edges.reshape(shape)

    size, work, found, starts = 2, 0, [], []
    for layer, changes, requests in zip(layers, wanted, waiting):
        asked = np.concatenate([np.zeros(0, np.int64), *(keys for keys, _, _ in requests)])
        keys, numbers = np.unique(asked, return_inverse=True)
        done = 0
        for _, edges, places in requests:
            edges[places] += 2 * (size + numbers[done : done + len(places)])
            done += len(places)
        requests.clear()
        work += len(keys) * (layer.children.shape[1] - 1) + len(layer.children) * len(changes)
        if work > 4 * most_nodes:
            raise too_large(most_nodes)
        found.append(
            (size, request(_cofactors(layer, keys >> 32), _cofactors(layer, keys & 2**32 - 1)))
        )
        before, after = np.array(changes, int).reshape(-1, 2).T
        starts.append(request(layer.children[:, before], layer.children[:, after]))
        size += len(keys)
    return _Pairs(size, found, starts)


def _cofactors(layer: Layer, edges: Indices) -> Indices:
    """What each edge leads to, for each branch of the layer."""
    rows = (edges >> 1) - layer.first
    is_here = (rows >= 0) & (rows < len(layer.children))
    children = layer.children.take(rows, axis=0, mode="clip") ^ (edges & 1)[:, None]
    return np.where(is_here[:, None], children, edges[:, None])
