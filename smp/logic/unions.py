"""Unions of minimal cut sets as binary decision diagrams, for the Fussell-Vesely importance."""

from __future__ import annotations

import math
import time
from bisect import bisect_left
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from smp import progress
from smp.arrays import Floats
from smp.logic.binary import BinaryDiagrams
from smp.logic.families import Families
from smp.logic.layers import Layer, evaluate

if TYPE_CHECKING:
    from oxidd.bcdd import BCDDFunction

# Both are relative to the limit of nodes: the room that the unions have at any time, and the work
# for all of them, in operations and nodes.
_ROOM, _WORK = 0.2, 2
# Of processor time. OxiDD does not count its steps, and some operations make no node for long.
MOST_SECONDS = 60
_STEPS_PER_CHECK = 8  # reading the clock costs as much as a small operation
_CACHE_PER_NODE = 4  # uniting two like functions meets many pairs of nodes, and makes few


def union_probabilities(
    layers: Sequence[Layer], families: Families, distributions: Floats, most_nodes: int
) -> Floats:
    """For each layer, the probability of the union of its module's cut sets that hold it.

    A module's own failure is left out of its union. What is beyond the limits is NaN.
    """
    found = np.full(len(layers), np.nan)
    room = math.ceil(_ROOM * most_nodes)
    try:
        unions = _Unions(layers, families, room)
    except (MemoryError, TimeoutError):
        return found
    # The first layers of each module cost least.
    begins = {layer.owner: index for index, layer in reversed(list(enumerate(layers)))}
    order = sorted(range(len(layers)), key=lambda index: index - begins[layers[index].owner])
    unread: dict[int, BCDDFunction] = {}
    for done, index in enumerate(order, 1):
        try:
            unread[index] = unions.holding(index)
        except MemoryError:
            unions.work += room
        except TimeoutError:
            unions.work = math.inf
        progress.advance("Uniting cut sets", done, len(order))
        is_last = done == len(order) or unions.work > _WORK * most_nodes
        if is_last or index not in unread or unions.manager.num_inner_nodes() > room / 2:
            read, edges = unions.read([*unread.values()], unions.modules, most_nodes)
            values, _ = evaluate(read, lambda variable: distributions[variable, :, None], 1)
            found[[*unread]] = values[edges, 0]
            unread.clear()
            unions.manager.gc()
        if is_last:
            break
    return found


class _Unions(BinaryDiagrams):
    """For each family, the function that is true if all of one of its sets is failed."""

    def __init__(self, layers: Sequence[Layer], families: Families, room: int) -> None:
        super().__init__(layers, room, cache=_CACHE_PER_NODE * room)
        self.work, self._families = 0.0, families
        self._deadline = time.process_time() + MOST_SECONDS
        self._tests = [self.manager.var(level) for level in self.levels[:-1]]
        self._unions = unions = [self.false, self.true]
        for layer, low, high in families.rows[2:]:
            unions.append(self._united(layer, unions[low], unions[high]))
        self.modules = {layer: unions[row] for layer, row in families.modules.items()}

    def holding(self, index: int) -> BCDDFunction:
        rows, modules, root = self._families
        top = modules.get(self.layers[index].owner, root)
        own = self.true if index in modules else self._tests[index]
        found: dict[int, BCDDFunction] = {}
        for number in range(bisect_left(rows, -index, key=lambda row: -row[0]), top + 1):
            layer, low, high = rows[number]
            if layer == index:
                found[number] = own & self._unions[high]
            elif high in found:
                found[number] = self._united(layer, found.get(low, self.false), found[high])
            elif low in found:
                found[number] = found[low]
        union = found.get(top, self.false)
        self.work += union.node_count()
        return union

    def _united(self, layer: int, low: BCDDFunction, high: BCDDFunction) -> BCDDFunction:
        self.work += 1
        if self.work % _STEPS_PER_CHECK == 0 and time.process_time() > self._deadline:
            raise TimeoutError
        return self._tests[layer].ite(low | high, low)
