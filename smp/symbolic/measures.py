"""The built-in measures as ratios of rewards. No other module of this package knows their names."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Indices, StateValues
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node
from smp.model.parts import FAILED, UP
from smp.statespace.graph import Graph
from smp.statespace.measures import counted_transitions, state_values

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
    up = TimeIn("availability", graph.status == UP)
    down = TimeIn("unavailability", graph.status != UP)
    failures = outages = CountOf("failure_frequency", graph.failures)
    if not np.array_equal(graph.departures, graph.failures):
        outages = CountOf("outages", graph.departures)
    return {
        "availability": RewardRatio(up),
        "unavailability": RewardRatio(down),
        "mtsf": RewardRatio(TimeIn("mtsf", graph.status != FAILED), failures, until_failure=True),
        "failure_frequency": RewardRatio(failures),
        "mean_up_time": RewardRatio(up, outages),
        "mean_down_time": RewardRatio(down, outages),
    }


def reward_of_call(graph: Graph, call: Node, name: str, scope: Scope) -> TimeIn | CountOf:
    """The reward whose steady-state rate is a call such as fraction(busy) or frequency(repair)."""
    if call.text == "frequency":
        return CountOf(name, counted_transitions(graph, call))
    return TimeIn(name, state_values(graph, call, scope)[graph.owner])
