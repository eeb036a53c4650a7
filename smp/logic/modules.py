"""The modules of a formula, which share no variable with the rest, and the order of variables."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import NamedTuple

from smp.logic.formulas import Formula, Membership, Vote

# A long chain of gates that shares a few leaves counts as not begun. Its last input then comes
# first, and each gate adds to the top of the diagram instead of copying it.
_NEARLY_ALL = 0.8
_RANKINGS = 16  # a wide gate's inputs are ranked anew after each such part of them

# The inputs of each node. Variable v is the node ~v, the one input of each of its literals.
Inputs = dict[int, list[int]]
Order = Callable[[Inputs, int, set[int]], list[int]]


class Module(NamedTuple):
    """A node, and the variables and smaller modules that it is a function of, in their order."""

    node: int
    leaves: list[int]


def split(
    formula: Formula, root: int, order: Order
) -> tuple[dict[int, Membership | Vote], list[Module]]:
    """The nodes under the root, each after its inputs, and the modules, the outermost first."""
    nodes = _merged(formula, root)
    inputs: Inputs = {}
    for number, node in nodes.items():
        if isinstance(node, Membership):
            inputs[number], inputs[~node.variable] = [~node.variable], []
        else:
            inputs[number] = [gate >> 1 for gate in node.inputs]
    independent = _independent(inputs, root >> 1)
    leaves = {n for n in independent if n < 0 or isinstance(nodes[n], Vote)}
    modules = [Module(root >> 1, order(inputs, root >> 1, leaves))]
    for module in modules:
        modules += [Module(n, order(inputs, n, leaves)) for n in module.leaves if n >= 0]
    return nodes, modules


def depth_first(inputs: Inputs, top: int, leaves: set[int]) -> list[int]:
    """The leaves of a module, in an order that suits fault trees.

    A gate's next input is that with the least share of leaves still to be placed, so that what has
    been begun is soon finished. Ties go to the shallowest, and then to the most used.
    """
    uses = _uses(inputs, top, leaves)
    own = [node for node in uses if node in leaves]
    support = {leaf: 1 << place for place, leaf in enumerate(own)}
    depth = dict.fromkeys(own, 0)
    for node in sorted(uses.keys() - own):
        support[node] = reduce(or_, map(support.__getitem__, inputs[node]))
        depth[node] = max(map(depth.__getitem__, inputs[node])) + (inputs[node][0] >= 0)

    def rank(node: int) -> tuple[float, int, int]:
        share = (support[node] & unplaced).bit_count() / support[node].bit_count()
        return min(share, _NEARLY_ALL), depth[node], -uses[node]

    order, unplaced = [], (1 << len(own)) - 1
    stack = [inputs[top]]
    while stack:
        waiting = sorted((node for node in stack.pop() if support[node] & unplaced), key=rank)
        if len(waiting) > 1:
            taken = 1 + len(waiting) // _RANKINGS
            stack += [waiting[taken:], *([node] for node in reversed(waiting[:taken]))]
        elif waiting and waiting[0] in leaves:
            order += waiting
            unplaced ^= support[waiting[0]]
        elif waiting:
            stack.append(inputs[waiting[0]])
    return order


def nearest_first(inputs: Inputs, top: int, leaves: set[int]) -> list[int]:
    """The leaves of a module by their longest path from its top, which suits counting networks."""
    distance = dict.fromkeys(_uses(inputs, top, leaves), 1)
    for node in sorted(distance.keys() - leaves, reverse=True):
        for below in inputs[node]:
            distance[below] = max(distance[below], distance[node] + 1)
    return sorted((node for node in distance if node in leaves), key=distance.__getitem__)


def _uses(inputs: Inputs, top: int, leaves: set[int]) -> dict[int, int]:
    """How often each node of a module is an input."""
    uses: dict[int, int] = {}
    reached = list(inputs[top])
    for node in reached:
        uses[node] = uses.get(node, 0) + 1
        if uses[node] == 1 and node not in leaves:
            reached += inputs[node]
    return uses


def _merged(formula: Formula, root: int) -> dict[int, Membership | Vote]:
    """The nodes under the root, where a disjunction takes in those that only it uses."""
    uses, reached = {root >> 1: 1}, [root >> 1]
    for number in reached:
        if isinstance(node := formula.nodes[number], Vote):
            for gate in node.inputs:
                uses[gate >> 1] = count = uses.get(gate >> 1, 0) + 1
                if count == 1:
                    reached.append(gate >> 1)
    nodes = {}
    for number in sorted(reached, reverse=True):
        if not uses[number]:
            continue
        node = formula.nodes[number]
        if isinstance(node, Vote) and node.least == 1:
            kept, stack = set(), list(node.inputs)
            while stack:
                inner = formula.nodes[(gate := stack.pop()) >> 1]
                is_private = not gate & 1 and uses[gate >> 1] == 1
                if is_private and isinstance(inner, Vote) and inner.least == 1:
                    uses[gate >> 1] = 0
                    stack += inner.inputs
                else:
                    kept.add(gate)
            node = Vote(1, tuple(sorted(kept)))
        nodes[number] = node
    return dict(reversed(nodes.items()))


def _independent(inputs: Inputs, root: int) -> list[int]:
    """The nodes whose descendants are met only during their own visit (Dutuit and Rauzy 1996)."""
    first: dict[int, int] = {}
    last: dict[int, int] = {}
    left: dict[int, int] = {}
    stack, date = [(root, False)], 0
    while stack:
        node, is_leaving = stack.pop()
        last[node] = date = date + 1
        if is_leaving:
            left[node] = date
        elif node not in first:
            first[node] = date
            stack.append((node, True))
            stack += [(below, False) for below in inputs[node]]
    found = []
    for node, end in left.items():
        earliest = min(map(first.__getitem__, inputs[node]), default=end)
        latest = max(map(last.__getitem__, inputs[node]), default=0)
        if first[node] < earliest and latest < end:
            found.append(node)
        first[node], last[node] = min(first[node], earliest), max(last[node], latest)
    return found
