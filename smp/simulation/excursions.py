"""What a transition that was seldom or never taken could add to a steady-state average.

The transitions that are taken often connect the *usual* states. One more firing of a seldom taken
transition starts an excursion, which lasts until the process is back among the usual states. If
that takes few steps, the excursion's length bounds its effect. Otherwise the process may have a
second regime, and only a longer run can tell.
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
_STILL_AWAY = (
    0.01  # an excursion is bounded if it outlasts those steps with less than this probability
)


class Excursions(NamedTuple):
    usual: Mask  # by state
    longest: float  # the greatest mean length of a bounded excursion
    unbounded: Indices  # the transitions that start the other excursions


def excursions_of(
    graph: Graph, rates: Floats, label: Indices, is_often: Mask, visits: Floats
) -> Excursions:
    """Find the usual states, and bound the excursions from them.

    `rates` are approximate, and 0 for a transition that does not recur. `label` gives each state's
    closed class, and `is_often` marks the transitions that were taken often.
    """
    part = components(graph.size, graph.source[is_often], graph.target[is_often])
    weight = sums_by(part, visits, graph.size)[part]
    ranked = np.lexsort((-weight, label))
    busiest = ranked[np.unique(label[ranked], return_index=True)[1]]
    usual = np.isin(part, part[busiest[label[busiest] >= 0]])
    moving = (rates > 0) & (graph.source != graph.target)
    leaving = np.flatnonzero(moving & usual[graph.source] & ~usual[graph.target])
    outside = moving & ~usual[graph.source]
    source, target = graph.source[outside], graph.target[outside]
    stay = 1 / np.maximum(sums_by(source, rates[outside], graph.size), TINY)
    probabilities, entries = rates[outside] * stay[source], graph.target[leaving]
    away, length = np.where(usual, 0.0, 1.0), np.zeros(graph.size)
    for _ in range(_FEW_STEPS):
        if away[entries].max(initial=0) < _STILL_AWAY**2:
            break
        length = np.where(
            usual, 0, stay + sums_by(source, probabilities * length[target], graph.size)
        )
        away = sums_by(source, probabilities * away[target], graph.size)
    is_bounded = away[entries] < _STILL_AWAY
    return Excursions(
        usual, float(length[entries[is_bounded]].max(initial=0)), leaving[~is_bounded]
    )
