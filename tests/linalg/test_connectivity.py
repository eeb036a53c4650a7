"""Searches of a graph agree with networkx, whichever way they are made."""

import sys

import networkx as nx
import numpy as np
import pytest

from smp.linalg import connectivity


@pytest.mark.parametrize("size", [1, 9, 128, 129, 700])
@pytest.mark.parametrize("shape", ["path", "ring", "sparse", "dense"])
@pytest.mark.parametrize("loaded", [{}, sys.modules], ids=["at first", "later"])
def test_classes_and_reachable_states(size, shape, loaded, monkeypatch):
    monkeypatch.setattr(connectivity, "sys", type("Interpreter", (), {"modules": loaded}))
    source = np.arange(size - (shape == "path"))
    target = (source + 1) % size
    if shape in ("sparse", "dense"):
        count = size * (1 if shape == "sparse" else 12)
        source, target = np.random.default_rng(size).integers(0, size, (2, count))
    graph = nx.DiGraph(zip(source.tolist(), target.tolist()))
    graph.add_nodes_from(range(size))
    found = connectivity.reachable(size, source, target, np.array([0]))
    assert set(np.flatnonzero(found)) == {0} | nx.descendants(graph, 0)
    label = connectivity.components(size, source, target)
    classes = {frozenset(np.flatnonzero(label == number)) for number in range(label.max() + 1)}
    assert classes == set(map(frozenset, nx.strongly_connected_components(graph)))
