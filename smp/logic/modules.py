"""The modules of a formula, which share no variable with the rest, and the order of variables."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from smp.logic.formulas import Formula, Membership, Threshold

# The inputs of each node. Variable v is the node ~v, the one input of each of its literals.
Inputs = dict[int, list[int]]


class Module(NamedTuple):
    """A node, and the variables and smaller modules that it is a function of, in their order."""

    node: int
    leaves: list[int]


def split(formula: Formula, root: int) -> tuple[dict[int, Membership | Threshold], list[Module]]:
    """The nodes under the root, each after its inputs, and the modules, the outermost first."""
    nodes = _merged(formula, root)
    inputs: Inputs = {}
    depth: dict[int, int] = {}
    for number, node in nodes.items():
        if isinstance(node, Membership):
            inputs[number], inputs[~node.variable], depth[number] = [~node.variable], [], 0
        else:
            below = sorted((gate >> 1 for gate in node.inputs), key=depth.__getitem__)
            inputs[number], depth[number] = below, 1 + depth[below[-1]] if below else 0
    independent = {node for node in _independent(inputs, root >> 1) if node < 0 or depth[node]}
    modules = [Module(root >> 1, [])]
    seen = set()
    for module in modules:
        stack = inputs[module.node][::-1]
        while stack:
            if (number := stack.pop()) in seen:
                continue
            seen.add(number)
            if number not in independent:
                stack += inputs[number][::-1]
                continue
            module.leaves.append(number)
            if number >= 0:
                modules.append(Module(number, []))
    return nodes, modules


def _merged(formula: Formula, root: int) -> dict[int, Membership | Threshold]:
    """The nodes under the root, where a disjunction takes in those that only it uses."""
    uses = Counter([root >> 1])
    reached = [root >> 1]
    for number in reached:
        if isinstance(node := formula.nodes[number], Threshold):
            reached += {gate >> 1 for gate in node.inputs if gate >> 1 not in uses}
            uses.update(gate >> 1 for gate in node.inputs)
    nodes = {}
    for number in sorted(reached, reverse=True):
        if not uses[number]:
            continue
        node = formula.nodes[number]
        if isinstance(node, Threshold) and node.least == 1:
            kept, stack = set(), list(node.inputs)
            while stack:
                inner = formula.nodes[(gate := stack.pop()) >> 1]
                is_disjunction = isinstance(inner, Threshold) and inner.least == 1
                if is_disjunction and not gate & 1 and uses[gate >> 1] == 1:
                    uses[gate >> 1] = 0
                    stack += inner.inputs  # type: ignore[union-attr]
                else:
                    kept.add(gate)
            node = Threshold(1, tuple(sorted(kept)))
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
