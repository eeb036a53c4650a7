"""Binary decision diagrams (Bryant 1986) in OxiDD, and reading them out as layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from smp.arrays import Indices
from smp.logic.formulas import FALSE
from smp.logic.layers import Layer, too_large

if TYPE_CHECKING:
    from oxidd.bcdd import BCDDFunction

_EDGES_PER_NODE = 3  # the layers may have this many edges for each node that is allowed


class BinaryDiagrams:
    """Room for functions of the layers, with a level for each binary digit of a layer's branches.

    An operation raises MemoryError if it needs more than `room` nodes. OxiDD remembers only `cache`
    results, and if they are fewer than the nodes, one operation can take minutes.
    """

    def __init__(self, layers: Sequence[Layer], room: int, cache: int) -> None:
        from oxidd.bcdd import BCDDManager

        self.layers = layers
        self.levels = [0, *accumulate((layer.width - 1).bit_length() for layer in layers)]
        # A large cache is slow to clear, and few levels never need one.
        self.manager = BCDDManager(room, min(cache, 2 ** (8 + self.levels[-1] // 2)), 1)
        self.manager.add_vars(self.levels[-1])
        self.false, self.true = self.manager.false(), self.manager.true()

    def read(
        self, roots: Sequence[BCDDFunction], modules: Mapping[int, BCDDFunction], most_nodes: int
    ) -> tuple[list[Layer], list[int]]:
        """The layers of all that these roots lead to, and the edge to each root."""
        level, low, high, edges = self._exported([*roots, *modules.values()])
        entries, tops = dict(zip(modules, edges[len(roots) :].tolist())), edges[: len(roots)]
        order = np.argsort(level)
        bounds = np.searchsorted(level[order], self.levels)
        # Nodes are numbered by the last edge to them, so that no digit depends on OxiDD's order.
        met = np.zeros(len(level), np.int64)
        np.maximum.at(met, tops >> 1, 1 + np.arange(len(tops)))
        renumbered = np.zeros(len(level), np.int32)
        found, count, size = [], 1, len(tops) + 1
        for index, layer in enumerate(self.layers):
            nodes = order[bounds[index] : bounds[index + 1]]
            nodes = nodes[met[nodes] > 0]
            nodes = nodes[met[nodes].argsort()]
            if size + len(nodes) * layer.width > _EDGES_PER_NODE * most_nodes:
                raise too_large(most_nodes)
            children = 2 * nodes[:, None].astype(np.int32)
            for digit in range(self.levels[index], self.levels[index + 1]):
                node, negated = children >> 1, children & 1
                halves = np.where(level[node] == digit, [low[node], high[node]] ^ negated, children)
                children = halves.transpose(1, 2, 0).reshape(len(nodes), 2 * children.shape[1])
            children = children[:, : layer.width]
            module = entries.get(index, FALSE) if len(nodes) else FALSE
            np.maximum.at(met, children.ravel() >> 1, size + np.arange(children.size))
            met[module >> 1] = size = size + children.size + 1
            renumbered[nodes] = np.arange(count, count + len(nodes))
            found.append((layer, count, children, module))
            count, size = count + len(nodes), size + 1

        def anew(old: Indices) -> Indices:
            return np.asarray(2 * renumbered[old >> 1] + (old & 1))

        return [
            layer._replace(first=first, children=anew(children), module=int(anew(np.array(module))))
            for layer, first, children, module in found
        ], anew(tops).tolist()

    def _exported(self, roots: Sequence[BCDDFunction]) -> tuple[Indices, Indices, Indices, Indices]:
        """The level and the two children of each node, and the edge to each root.

        They pass through a file in the DDDMP format, which is several times quicker than asking for
        each. There, a minus sign negates, and node 1 is true; it is written even with no roots.
        """
        with TemporaryDirectory() as folder:
            path = Path(folder, "diagram")
            self.manager.export_dddmp(path, [self.true, *roots], ascii=True)
            head, _, body = path.read_bytes().partition(b".nodes\n")
        if not body.endswith(b".end\n"):
            raise OSError(f"there is no room for a temporary file in {path.parent.parent}")
        fields = {key: values for key, *values in map(bytes.split, head.splitlines())}
        rows = np.fromstring(body[body.index(b"\n") + 1 : -5], np.int32, sep=" ").reshape(-1, 4)
        level = np.append(self.levels[-1], np.array(fields.get(b".ids", []), np.int32)[rows[:, 1]])

        def edges(numbers: Indices) -> Indices:
            return 2 * (abs(numbers) - 1) + (numbers > 0)

        # A node here is the negation of the file's, since node 0 is false.
        low, high = (np.append(np.int32(FALSE), edges(-rows[:, column])) for column in (3, 2))
        return level, low, high, edges(np.array(fields[b".rootids"][1:], np.int32))
