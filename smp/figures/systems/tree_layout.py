"""A fault tree cut into parts that each fit a page, and the place of each event in its part.

Subtrees are pushed together until their outlines meet (Reingold and Tilford 1981). The inputs of a
wide gate stand in columns. Lengths are in points.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

from smp.figures.systems.events import Symbol, TreeEvent
from smp.figures.systems.symbols import Box, box_of

GAP, INDENT = 9.0, 8.0  # between boxes, and between a column of boxes and its wire
PAGE_WIDTH, PAGE_LEVELS = 780.0, 6  # about an A4 sheet on its side


class _Limits(NamedTuple):
    width: float
    levels: int
    across: int  # the most inputs of a gate that always stand side by side


# A tree is worth a somewhat larger page, if that keeps it in one piece.
_WHOLE = [_Limits(900, 9, 12), _Limits(900, 8, 4)]
_PAGED = _Limits(PAGE_WIDTH, PAGE_LEVELS, 4)
_TALLEST_COLUMN, _MOST_INPUTS = 4, 48  # no more inputs than that ever fit a page
_Outline = list[tuple[float, float]]  # the left and right ends of each level


@dataclass(eq=False)
class Branch:
    """One place at which an event is drawn. A gate that has no branches here is a transfer."""

    event: TreeEvent
    branches: list[Branch] = field(default_factory=list)
    columns: list[list[Branch]] = field(default_factory=list)  # the branches, as they stand
    x: float = 0.0  # from the gate above

    @property
    def is_transfer(self) -> bool:
        return bool(self.event.inputs) and not self.branches

    def walk(self) -> list[Branch]:
        return [self, *(below for branch in self.branches for below in branch.walk())]


def _columns(gate: Branch, across: int) -> list[list[Branch]]:
    """Inputs with nothing under them share columns, unless their order matters."""
    leaves = [branch for branch in gate.branches if not branch.branches]
    if len(gate.branches) <= across or gate.event.symbol in (Symbol.PRIORITY_AND, Symbol.SPARE):
        return [[branch] for branch in gate.branches]
    height = min(max(2, math.ceil(len(leaves) / across)), _TALLEST_COLUMN)
    columns = [leaves[start : start + height] for start in range(0, len(leaves), height)]
    return columns + [[branch] for branch in gate.branches if branch.branches]


def arrange(gate: Branch, boxes: Mapping[TreeEvent, Box], across: int) -> _Outline:
    """Set the columns and positions of all that is under a gate, and return its outline."""
    gate.columns, below, places = _columns(gate, across), _Outline(), []
    for column in gate.columns:
        if len(column) == 1:
            outline = arrange(column[0], boxes, across)
        else:
            half = max(float(boxes[branch.event].half[0]) for branch in column)
            outline = [(-half - INDENT, half)] * len(column)
        x = max((old[1] + GAP - new[0] for old, new in zip(below, outline)), default=0.0)
        levels = zip_longest(below, [(left + x, right + x) for left, right in outline])
        below = [((old or new)[0], (new or old)[1]) for old, new in levels]
        places.append(x)
    middle = (places[0] + places[-1]) / 2 if places else 0.0
    # A gate stands right over an input that is near the middle, which spares the wire a kink.
    middle = next((x for x in places if abs(x - middle) < 2 * GAP), middle)
    for column, x in zip(gate.columns, places):
        for branch in column:
            branch.x = x - middle
    half = float(boxes[gate.event].half[0])
    return [(-half, half), *((left - middle, right - middle) for left, right in below)]


def _fits(root: Branch, boxes: Mapping[TreeEvent, Box], limits: _Limits) -> bool:
    lefts, rights = zip(*arrange(root, boxes, limits.across))
    return bool(max(rights) - min(lefts) <= limits.width and len(lefts) <= limits.levels)


class _Cutter(NamedTuple):
    """Develops each gate once, at the first place where it fits."""

    boxes: dict[TreeEvent, Box]
    limits: _Limits
    waiting: dict[TreeEvent, None]  # the gates that are still to be developed, in order

    def part(self, event: TreeEvent) -> Branch:
        root = self._with_inputs(event) if event in self.waiting else Branch(event)
        self.waiting.pop(event, None)
        candidates = deque(root.branches)
        while candidates:
            if (gate := candidates.popleft()).event not in self.waiting:
                continue
            gate.branches = [Branch(below) for below in gate.event.inputs]
            if _fits(root, self.boxes, self.limits):
                del self.waiting[gate.event]
                candidates += gate.branches
            else:
                gate.branches = []
        _fits(root, self.boxes, self.limits)
        return root

    def _with_inputs(self, gate: TreeEvent) -> Branch:
        """If a gate has more inputs than fit a page, the last of them stand behind a transfer."""
        root = Branch(gate, [Branch(below) for below in gate.inputs])
        if len(gate.inputs) <= 2 or _fits(root, self.boxes, self.limits):
            return root
        label = gate.label if gate.symbol is Symbol.NULL else f"more inputs of {gate.label}"
        rest = TreeEvent(label, Symbol.NULL, None, gate.inputs)
        self.boxes[rest], self.waiting[rest] = box_of(rest), None
        root.branches[min(_MOST_INPUTS, len(gate.inputs) - 2) :] = [Branch(rest)]
        while len(root.branches) > 2 and not _fits(root, self.boxes, self.limits):
            del root.branches[-2]
        rest.inputs = gate.inputs[len(root.branches) - 1 :]
        return root


def parts_of(
    roots: Sequence[TreeEvent], gates: Sequence[TreeEvent], boxes: dict[TreeEvent, Box]
) -> list[Branch]:
    """Parts that develop all these gates. Each is followed by those that it transfers to."""
    for limits in [*_WHOLE, _PAGED]:
        cutter, parts = _Cutter(boxes, limits, dict.fromkeys(gates)), list[Branch]()
        stack = list(reversed(roots))
        while stack and (limits is _PAGED or len(parts) <= len(roots)):
            if (event := stack.pop()) in cutter.waiting or (event in roots and event not in gates):
                parts.append(part := cutter.part(event))
                stack += [branch.event for branch in part.walk()[:0:-1] if branch.is_transfer]
        if len(parts) <= len(roots):
            break
    return parts
