"""The nodes of reduced ordered binary decision diagrams (Bryant 1986), and operations on them."""

from __future__ import annotations

from smp.errors import TooLargeError
from smp.logic.formulas import FALSE, TRUE

BOTTOM = 2**31 - 1  # the level of the constants


def too_large(most_nodes: int) -> TooLargeError:
    return TooLargeError(f"the decision diagram needs more than the limit of {most_nodes:,} nodes")


class Nodes:
    """A table of unique nodes. An even edge is false where every variable is 0."""

    def __init__(self, most_nodes: int) -> None:
        self.most_nodes = most_nodes
        self.rows = [(BOTTOM, FALSE, FALSE)]
        self._edges: dict[tuple[int, int, int], int] = {}
        self._known: dict[tuple[int, int], int] = {}

    def node(self, level: int, low: int, high: int) -> int:
        if low == high:
            return low
        negated = low & 1
        row = (level, low ^ negated, high ^ negated)
        edge = self._edges.get(row)
        if edge is None:
            if len(self.rows) > self.most_nodes:
                raise too_large(self.most_nodes)
            edge = self._edges[row] = 2 * len(self.rows)
            self.rows.append(row)
        return edge ^ negated

    def level(self, edge: int) -> int:
        return self.rows[edge >> 1][0]

    def both(self, left: int, right: int) -> int:
        return self.either(left ^ 1, right ^ 1) ^ 1

    def either(self, left: int, right: int) -> int:
        rows, known = self.rows, self._known
        if len(known) > self.most_nodes // 4:
            known.clear()
        results: list[int] = []
        stack = [(left, right, -1)]
        while stack:
            f, g, level = stack.pop()
            if f > g:
                f, g = g, f
            if level >= 0:
                known[f, g] = edge = self.node(level, results.pop(), results.pop())
            elif f in (FALSE, g):
                edge = g
            elif f in (TRUE, g ^ 1):
                edge = TRUE
            elif (edge := known.get((f, g), -1)) < 0:
                (f_level, f0, f1), (g_level, g0, g1) = rows[f >> 1], rows[g >> 1]
                level = min(f_level, g_level)
                f0, f1 = (f0 ^ f & 1, f1 ^ f & 1) if f_level == level else (f, f)
                g0, g1 = (g0 ^ g & 1, g1 ^ g & 1) if g_level == level else (g, g)
                stack += (f, g, level), (f0, g0, -1), (f1, g1, -1)
                continue
            results.append(edge)
        return results[0]
