"""A multi-valued decision diagram as an array of edges for each variable, and its evaluation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smp.arrays import Indices
from smp.errors import TooLargeError
from smp.logic.formulas import FALSE, TRUE

# Probabilities with a column for each point, or whether they are positive: numpy adds truth values
# by "or" and multiplies them by "and".
Weights: TypeAlias = NDArray[Any]


def too_large(most_nodes: int) -> TooLargeError:
    return TooLargeError(f"the decision diagram needs more than the limit of {most_nodes:,} nodes")


class Layer(NamedTuple):
    """The nodes that test one variable, or one module as if it were a variable of two values.

    Nodes are numbered in the order of the layers, and depend only on those of later layers.
    """

    variable: int | None
    owner: int  # the layer that tests the module which this one is part of, or -1 at the top
    branches: Indices  # the branch that each value takes; values that no gate tells apart share one
    width: int  # the number of branches
    first: int = 0  # the number of the first node
    children: Indices = np.zeros((0, 0), np.int32)  # an edge for each node and branch
    module: int = FALSE  # the edge to the module's own diagram

    @property
    def edges(self) -> slice:
        """The edges to the layer's nodes."""
        return slice(2 * self.first, 2 * (self.first + len(self.children)))


def signed(children: Indices) -> Indices:
    """The children of each edge: those of a node, followed by those of its negation."""
    both = children.repeat(2, axis=0)
    both[1::2] ^= 1
    return both


def evaluate(
    layers: Sequence[Layer], distribution: Callable[[int], Weights], points: int, kind: type = float
) -> tuple[Weights, list[Weights]]:
    """The probability of each edge's function, and of each layer's branches."""
    values: Weights = np.empty((layers[-1].edges.stop if layers else 2, points), kind)
    values[FALSE], values[TRUE] = 0, 1
    weights = []
    for layer in reversed(layers):
        if layer.variable is None:
            weight = values[[layer.module ^ 1, layer.module]]
        elif len(weight := distribution(layer.variable)) > layer.width:
            each, weight = weight, np.zeros((layer.width, points), kind)
            add_at(weight, layer.branches, each)
        weights.append(weight)
        combine(values, layer, weight)
    return values, weights[::-1]


def combine(values: Weights, layer: Layer, weight: Weights) -> None:
    """Work out the values of a layer's edges from those of their children."""
    below = values.take(signed(layer.children), axis=0)
    np.einsum("nbp,bp->np", below, weight, out=values[layer.edges])


def add_at(sums: Weights, rows: Indices, terms: Weights) -> None:
    """`sums[rows] += terms`, where rows may repeat. numpy is far quicker at this on flat arrays."""
    points = sums.shape[1]
    np.add.at(sums.ravel(), (rows[..., None] * points + np.arange(points)).ravel(), terms.ravel())
