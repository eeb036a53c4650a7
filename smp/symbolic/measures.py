"""The built-in measures as ratios of rewards."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Indices, StateValues
from smp.expressions.evaluation import Scope
from smp.model.parts import FAILED
from smp.model.queries import BUILT_IN_MEASURES, Average, Basic, Rate, Reward, is_impulse
from smp.statespace.graph import Graph
from smp.statespace.rewards import counted_transitions, state_values

# The main measures and their headings. Each has a section of its own, and a derivation is refused
# if the engine does not confirm one of them.
MAIN_MEASURES = {"mtsf": "Mean time to system failure", "availability": "Availability"}


class TimeIn(NamedTuple):
    """The time spent in some states. `name` labels the symbols that are made for it."""

    name: str
    states: StateValues


class CountOf(NamedTuple):
    """The number of times that some transitions fire."""

    name: str
    transitions: Indices


class RewardRatio(NamedTuple):
    """A mean reward per event counted by `per`, or per unit of time if `per` is None.

    It is taken in steady state, or over the time before the first failure if `until_failure`.
    """

    reward: TimeIn | CountOf
    per: CountOf | None = None
    until_failure: bool = False


def built_in_measures(graph: Graph) -> dict[str, RewardRatio]:
    rates = {q.reward: name for name, q in BUILT_IN_MEASURES.items() if isinstance(q, Rate)}
    failures = outages = CountOf(rates[Basic.FAILURES], graph.failures)
    if not np.array_equal(graph.departures, graph.failures):
        outages = CountOf("outages", graph.departures)
    ratios = {}
    for name, query in BUILT_IN_MEASURES.items():
        if isinstance(query, Average):
            reward = named_reward(graph, query.reward, rates[query.reward], {})
            ratios[name] = RewardRatio(reward, None if isinstance(query, Rate) else outages)
        else:
            ratios[name] = RewardRatio(TimeIn(name, graph.status != FAILED), failures, True)
    return ratios


def named_reward(graph: Graph, reward: Reward, name: str, scope: Scope) -> TimeIn | CountOf:
    if is_impulse(reward):
        return CountOf(name, counted_transitions(graph, reward))
    return TimeIn(name, state_values(graph, reward, scope)[graph.owner])
