"""Where the states go: the best of several Graphviz layouts."""

from __future__ import annotations

from collections.abc import Iterator

import networkx
import numpy as np

from smp.arrays import Floats, Indices, Mask
from smp.errors import ModelError
from smp.figures.diagrams.parts import Sketch
from smp.figures.typesetting import DRAWING

_FLAT = 1e-9  # an area or a length that counts as none, where states are a unit apart
_TOUCHING = 1e-6  # states, or a state and an axis, that are this close coincide
_FAR = 1e9  # a state's distance from itself, so that it is never its own neighbour
_CROWDED = 1e-3  # the least gap between pinned states, as a fraction of the page


def norms(vectors: Floats) -> Floats:
    """The lengths of plane vectors, whose coordinates are along the last axis."""
    return np.asarray(np.hypot(vectors[..., 0], vectors[..., 1]))


def crossing(starts: Floats, ends: Floats, other_starts: Floats, other_ends: Floats) -> Mask:
    """Whether segments properly cross; the arrays broadcast over all but their last axis."""

    def side(origin: Floats, tip: Floats, point: Floats) -> Floats:
        along, to = tip - origin, point - origin
        return np.asarray(along[..., 0] * to[..., 1] - along[..., 1] * to[..., 0])

    first = side(starts, ends, other_starts) * side(starts, ends, other_ends)
    second = side(other_starts, other_ends, starts) * side(other_starts, other_ends, ends)
    return np.asarray((first < -_FLAT) & (second < -_FLAT))


def _graphviz(
    size: int, links: Indices, program: str, pins: dict[int, Floats], **options: object
) -> Floats:
    import pygraphviz

    with DRAWING:
        graph = pygraphviz.AGraph(directed=program == "dot", splines="false", **options)
        graph.node_attr.update(label="", shape="circle", width=0.4, fixedsize="true")
        for node in range(size):
            pin = {"pos": f"{pins[node][0]},{pins[node][1]}!"} if node in pins else {}
            graph.add_node(node, **pin)
        graph.add_edges_from(links.tolist())
        graph.layout(program)
        places = [graph.get_node(node).attr["pos"].rstrip("!").split(",") for node in range(size)]
        graph.close()
    return np.asarray(np.array(places, float) / 72)


def _upright(points: Floats, links: Indices, first: int) -> Floats:
    """The layout rotated to be wide, with level arrows and the initial state at the upper left."""
    points = points - points.mean(axis=0)
    angles = np.radians(np.arange(0, 180, 1.0))
    turned = (points @ [1, 1j])[None] * np.exp(1j * angles)[:, None]
    directions = np.angle(turned[:, links[:, 0]] - turned[:, links[:, 1]])
    gaps = [np.abs(part[:, :, None] - part[:, None]) for part in (turned.real, turned.imag)]
    aligned = sum(np.exp(-((gap / 0.08) ** 2)).sum(axis=(1, 2)) for gap in gaps) / len(points)
    merit = aligned + 0.3 * np.cos(4 * directions).sum(axis=1) / max(len(links), 1)
    wideness = np.ptp(turned.real, axis=1) - np.ptp(turned.imag, axis=1)
    merit += 1.2 * wideness / np.abs(turned).max(initial=_FLAT)
    best = turned[merit.argmax()]
    points = np.column_stack([best.real, best.imag])
    points *= np.where(points[first] * [1, -1] > _TOUCHING, -1, 1)
    for axis in range(2):
        # States that are nearly in line are put in line.
        order = np.argsort(points[:, axis])
        groups = np.cumsum(np.diff(points[order, axis], prepend=-np.inf) > 0.1)
        for group in np.unique(groups):
            members = order[groups == group]
            if np.ptp(points[members, axis]) < 0.2:
                points[members, axis] = points[members, axis].mean()
    return points


def _distances(points: Floats) -> Floats:
    return norms(points[:, None] - points) + _FAR * np.eye(len(points))


def _cost(points: Floats, links: Indices) -> float:
    """A penalty for crossings, arrows that graze states, uneven lengths and a sprawling page."""
    nearest = _distances(points).min()
    if nearest < _TOUCHING:
        return np.inf
    points = points / nearest
    starts, ends = points[links[:, 0]], points[links[:, 1]]
    crossings = crossing(starts[:, None], ends[:, None], starts, ends).sum() / 2
    along = ends - starts
    # The parameter, from 0 to 1, of the point on each link that is nearest to each state.
    t = np.clip(((points[:, None] - starts) * along).sum(axis=2) / (along**2).sum(axis=1), 0, 1)
    gaps = norms(starts + t[..., None] * along - points[:, None])
    grazes = (np.maximum(0.6 - gaps, 0) * (t > 0) * (t < 1)).sum()
    width, height = np.ptp(points, axis=0) + 0.7
    lengths = norms(along).sum() - len(links)
    # States that share a row or a column with another look deliberate.
    askew = sum(len(np.unique(points[:, axis].round(1))) for axis in range(2))
    sprawl = max(width - 7, 0) + max(height - width, 0)
    return float(2.5 * crossings + 5 * grazes + 0.25 * lengths + 0.25 * askew + 0.3 * sprawl)


def _candidates(size: int, links: Indices, first: int) -> Iterator[Floats]:
    yield _graphviz(size, links, "dot", {}, rankdir="LR", ranksep=0.6, nodesep=0.6)
    # Ranking by distance from a root untangles cycles that dot's own ranking would stretch.
    undirected = networkx.Graph(links.tolist())
    undirected.add_nodes_from(range(size))
    hubs = sorted(range(size), key=lambda node: -undirected.degree(node))[:2]
    for root in dict.fromkeys([first, *hubs]):
        steps = networkx.single_source_shortest_path_length(undirected, root)
        outward = [sorted(link, key=lambda node: steps.get(node, 0)) for link in links.tolist()]
        directed = np.array(outward, int).reshape(-1, 2)
        points = _graphviz(size, directed, "dot", {}, rankdir="LR", ranksep=0.8, nodesep=0.4)
        yield points
        yield -points[:, ::-1] * [-1.25, 0.7]
    yield _upright(_graphviz(size, links, "circo", {}), links, first)
    for seed in range(1, 13 if size <= 15 else 7):
        program = "neato" if seed % 3 else "fdp"
        points = _graphviz(size, links, program, {}, start=seed)
        yield _upright(points / _distances(points).min(axis=1).mean(), links, first)


def placed(sketch: Sketch) -> Floats:
    """Each state's centre, in any unit. Pinned states keep their places relative to each other."""
    vertices, size = sketch.vertices, len(sketch.vertices)
    # One link for each pair of states, in the direction of their first arrow.
    pairs = {frozenset(e[:2]): e[:2] for e in sketch.edges[::-1] if e.source != e.target}
    links = np.array(sorted(pairs.values()), int).reshape(-1, 2)
    pins = {n: np.array(vertex.position) for n, vertex in enumerate(vertices) if vertex.position}
    if size == 1:
        return np.zeros((1, 2))
    if len(pins) < 2:
        first = next((n for n, vertex in enumerate(vertices) if vertex.initial), 0)
        candidates = _candidates(size, links, first)
        return min(candidates, key=lambda points: round(_cost(points, links), 2))
    fixed = np.array(list(pins.values()))
    gaps = _distances(fixed)
    if not gaps.min() > _CROWDED * np.ptp(fixed, axis=0).max():
        a, b = (vertices[list(pins)[n]].name for n in np.unravel_index(gaps.argmin(), gaps.shape))
        raise ModelError(f"the states '{a}' and '{b}' have the same position, or nearly; move one")
    fixed = (fixed - fixed.mean(axis=0)) / gaps.min()
    if len(pins) == size:
        return np.asarray(fixed)
    layouts = []
    for seed in range(1, 7):
        program = "neato" if seed % 2 else "fdp"
        points = _graphviz(size, links, program, dict(zip(pins, fixed)), start=seed)
        points -= points[list(pins)].mean(axis=0)
        points[list(pins)] = fixed
        layouts.append(points)
    return min(layouts, key=lambda points: _cost(points, links))
