"""Fewer transitions for a dense diagram: parallel ones merge, and a common reset is drawn once."""

from __future__ import annotations

from collections import defaultdict
from functools import reduce

from smp.expressions.names import Line, literal
from smp.figures.diagrams.parts import SEVERAL, Edge, Sketch, Vertex
from smp.figures.typesetting import joined

_DENSE = 2.5  # transitions to a state, from which a diagram is thinned
_LEAST_SHARING = 4  # states, for their like transitions to be drawn once
_LONGEST_SUM = 12  # characters of summed rates on one line
_MARKS = "†‡§¶"


def _label(edges: list[Edge]) -> list[Line]:
    """Rates are summed, and other causes stand one under another."""
    rates = [edge.lines[0] for edge in edges if edge.is_rate]
    if sum(len(rate.plain) for rate in rates) <= _LONGEST_SUM:
        rates = [reduce(lambda a, b: joined(a, " + ", b), rates)] if rates else []
    lines = rates[:1] + [joined(literal(""), "+ ", rate) for rate in rates[1:]]
    for edge in (edge for edge in edges if not edge.is_rate):
        lines += [joined(literal(""), "or " * bool(lines), edge.lines[0]), *edge.lines[1:]]
    return lines


def _merged(edges: list[Edge], only_rates: bool) -> list[Edge]:
    groups: dict[object, list[Edge]] = defaultdict(list)
    for number, edge in enumerate(edges):
        is_apart = only_rates and not edge.is_rate
        groups[number if is_apart else (edge.source, edge.target, edge.is_not_taken)].append(edge)
    return [own[0]._replace(lines=_label(own)) if own[1:] else own[0] for own in groups.values()]


def _resets(edges: list[Edge]) -> list[list[Edge]]:
    """Like transitions on one clock: into one state, or else each back to its own."""
    into: dict[object, list[Edge]] = defaultdict(list)
    for edge in (edge for edge in edges if not edge.is_rate and not edge.is_not_taken):
        into[edge.target, *edge.lines].append(edge)
    found = [own for own in into.values() if len({e.source for e in own}) >= _LEAST_SHARING]
    loops: dict[object, list[Edge]] = defaultdict(list)
    for edge in (edge for own in into.values() if own not in found for edge in own):
        loops[edge.source == edge.target, *edge.lines].append(edge)
    found += [
        own for own in loops.values() if own[0][0] == own[0][1] and len(own) >= _LEAST_SHARING
    ]
    return sorted(found, key=len, reverse=True)[: len(_MARKS)]


def merged(sketch: Sketch) -> Sketch:
    vertices, edges, count = list(sketch.vertices), sketch.edges, len(sketch.vertices)
    is_dense = count >= _LEAST_SHARING and len(edges) >= _DENSE * count
    for mark, group in zip(_MARKS, _resets(edges) if is_dense else ()):
        sources, targets = {edge.source for edge in group}, {edge.target for edge in group}
        words = (
            "every other state" if len(sources | targets) == count else f"each state with {mark}"
        )
        words = "every state" if len(sources) == count else words
        for state in sources if mark in words else ():
            *lines, last = vertices[state].lines
            vertices[state] = vertices[state]._replace(
                lines=[*lines, joined(last, " ", literal(mark))]
            )
        target = group[0].target if len(targets) == 1 else len(vertices)
        edges = [edge for edge in edges if edge not in group]
        edges.append(group[0]._replace(source=len(vertices), target=target))
        names = ", ".join(sketch.vertices[state].name for state in sorted(sources))
        vertices.append(Vertex(names, SEVERAL, [literal(words)], False, False, None))
    return Sketch(sketch.title, vertices, _merged(edges, only_rates=not is_dense))
