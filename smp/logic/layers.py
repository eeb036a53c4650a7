"""A formula's multi-valued decision diagram, as an array of edges for each variable."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from smp.arrays import Indices
from smp.logic.formulas import FALSE, TRUE, Formula, Membership
from smp.logic.modules import split
from smp.logic.nodes import Nodes, too_large


@dataclass
class Layer:
    """The nodes that test one variable, or one module as if it were a variable of two values."""

    variable: int | None
    owner: int  # the layer that tests the module which this one is part of, or -1 at the top
    branches: Indices  # the branch that each value takes; values that no gate tells apart share one
    children: Indices  # an edge for each node and branch
    first: int = 0  # the number of the first node
    module: int = FALSE  # the edge to the module's own diagram, which is even

    @property
    def nodes(self) -> slice:
        return slice(self.first, self.first + len(self.children))


def build(formula: Formula, root: int, most_nodes: int) -> tuple[list[Layer], int]:
    """The layers, each before those that it depends on, and the edge to the root."""
    gates, modules = split(formula, root)
    literals: dict[int, list[tuple[int, int]]] = {}
    for number, gate in gates.items():
        if isinstance(gate, Membership):
            literals.setdefault(gate.variable, []).append((number, gate.values))

    table = Nodes(most_nodes)
    layers: list[Layer] = []
    layer_of: dict[int, int] = {}
    levels = [0]  # a layer has a level for each binary digit of its branches
    edges: dict[int, int] = {}
    for module in modules:
        for leaf in module.leaves:
            branches = np.arange(2)
            if leaf < 0:
                numbers, values = zip(*literals[~leaf])
                branches, chosen = _branches(formula.sizes[~leaf], values)
                edges.update(zip(numbers, _literals(table, levels[-1], branches, chosen)))
            layer_of[leaf] = len(layers)
            owner = layer_of.get(module.node, -1)
            layers.append(Layer(~leaf if leaf < 0 else None, owner, branches, branches[:0]))
            levels.append(levels[-1] + int(branches.max()).bit_length())

    for number, gate in gates.items():
        if isinstance(gate, Membership):
            continue
        edge = _at_least(table, gate.least, [edges[i >> 1] ^ i & 1 for i in gate.inputs])
        if number in layer_of and edge > TRUE:
            layers[layer_of[number]].module = edge & ~1
            edge = table.node(levels[layer_of[number]], FALSE, TRUE) ^ edge & 1
        edges[number] = edge
    return layers, _fill(layers, levels, table, edges[root >> 1] ^ root & 1)


def _branches(size: int, literals: tuple[int, ...]) -> tuple[Indices, list[int]]:
    """The branch of each value, and the branches of each literal as bits."""
    if size == 2:
        return np.arange(2), list(literals)
    packed = b"".join(values.to_bytes(size // 8 + 1, "little") for values in literals)
    rows = np.frombuffer(packed, np.uint8).reshape(len(literals), -1)
    holds = np.unpackbits(rows, axis=1, count=size, bitorder="little")
    seen: dict[bytes, int] = {}
    branches = np.array([seen.setdefault(column.tobytes(), len(seen)) for column in holds.T])
    examples = np.unique(branches, return_index=True)[1]
    # The codes beyond the last branch repeat it, so that equal functions have equal diagrams.
    examples = examples.take(range(1 << (len(seen) - 1).bit_length()), mode="clip")
    chosen = np.packbits(holds[:, examples], axis=1, bitorder="little")
    return branches, [int.from_bytes(row.tobytes(), "little") for row in chosen]


def _literals(table: Nodes, top: int, branches: Indices, literals: list[int]) -> list[int]:
    digits = int(branches.max()).bit_length()

    @cache
    def edge(chosen: int, left: int) -> int:
        if not left:
            return chosen
        high, low = divmod(chosen, 1 << (1 << left - 1))
        return table.node(top + digits - left, edge(low, left - 1), edge(high, left - 1))

    return [edge(chosen, digits) for chosen in literals]


def _at_least(table: Nodes, least: int, inputs: list[int]) -> int:
    # From the bottom up, each step leaves what is built so far as it is.
    inputs.sort(key=table.level, reverse=True)
    if least == 1:
        return reduce(table.either, inputs, FALSE)
    reached = [TRUE] + [FALSE] * least
    for done, edge in enumerate(inputs, 1):
        for count in range(min(done, least), max(0, least - len(inputs) + done - 1), -1):
            reached[count] = table.either(reached[count], table.both(edge, reached[count - 1]))
    return reached[least]


def _fill(layers: list[Layer], levels: list[int], table: Nodes, root: int) -> int:
    """Give the layers the nodes that the root leads to, numbered in order. Return the new root."""
    level, low, high = np.array(table.rows).T
    order = np.argsort(level, kind="stable")
    bounds = np.searchsorted(level[order], levels)
    is_used = np.zeros(len(level), bool)
    is_used[root >> 1] = True
    renumbered = np.zeros(len(level), np.int32)
    count, size = 1, 0
    for index, layer in enumerate(layers):
        nodes = order[bounds[index] : bounds[index + 1]]
        nodes = nodes[is_used[nodes]]
        width = int(layer.branches.max()) + 1
        size += len(nodes) * (width - 1)
        if size > table.most_nodes:
            raise too_large(table.most_nodes)
        children = 2 * nodes[:, None]
        for digit in range(levels[index], levels[index + 1]):
            node, negated = children >> 1, children & 1
            halves = [
                np.where(level[node] == digit, half[node] ^ negated, children)
                for half in (low, high)
            ]
            children = np.stack(halves, axis=2).reshape(len(nodes), 2 * children.shape[1])
        layer.first, layer.children = count, children[:, :width]
        if not len(nodes):
            layer.module = FALSE
        is_used[layer.children >> 1] = is_used[layer.module >> 1] = True
        renumbered[nodes] = np.arange(count, count + len(nodes))
        count += len(nodes)
    for layer in layers:
        layer.children = (2 * renumbered[layer.children >> 1] + (layer.children & 1)).astype(
            np.int32
        )
        layer.module = 2 * int(renumbered[layer.module >> 1])
    return 2 * int(renumbered[root >> 1]) + (root & 1)
