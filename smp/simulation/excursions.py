"""What a transition that was seldom or never taken could add to a long-run average.

The transitions that are taken often link the *usual* states. One more firing of a seldom one adds
only a detour, until the process is back among them. If that takes few steps, the detour's length
bounds its effect. If not, the process may have another regime, and only a longer run can tell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.linalg.connectivity import components
from smp.rounding import TINY
from smp.statespace.graph import Graph

SELDOM = 200  # a transition taken fewer times than this may not have shown its effect
_FEW_STEPS = 200
_STILL_AWAY = 0.01  # the chance of not being back after those steps, in a detour that is bounded


class Excursions(NamedTuple):
    usual: Mask  # by state
    longest: float  # the greatest mean length of a detour that is bounded
    unbounded: Indices  # the transitions that begin the others


def excursions_of(
    graph: Graph, rates: Floats, label: Indices, is_often: Mask, visits: Floats
) -> Excursions:
    """`rates` are rough ones, and 0 for a transition that does not recur. `label` gives each
    state's closed class, and `is_often` marks the transitions that were taken often."""
    part = components(graph.size, graph.source[is_often], graph.target[is_often])
    weight = sums_by(part, visits, graph.size)[part]
    ranked = np.lexsort((-weight, label))
    busiest = ranked[np.unique(label[ranked], return_index=True)[1]]
    usual = np.isin(part, part[busiest[label[busiest] >= 0]])
    moving = (rates > 0) & (graph.source != graph.target)
    leaving = np.flatnonzero(moving & usual[graph.source] & ~usual[graph.target])
    own = moving & ~usual[graph.source]
    source, target = graph.source[own], graph.target[own]
    stay = 1 / np.maximum(sums_by(source, rates[own], graph.size), TINY)
    chances, entries = rates[own] * stay[source], graph.target[leaving]
    away, length = 1.0 * ~usual, np.zeros(graph.size)
    for _ in range(_FEW_STEPS):
        if away[entries].max(initial=0) < _STILL_AWAY**2:
            break
        length = np.where(usual, 0, stay + sums_by(source, chances * length[target], graph.size))
        away = sums_by(source, chances * away[target], graph.size)
    is_bounded = away[entries] < _STILL_AWAY
    return Excursions(
        usual, float(length[entries[is_bounded]].max(initial=0)), leaving[~is_bounded]
    )
