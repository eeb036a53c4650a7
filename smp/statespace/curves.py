"""What is asked of a chain over time, and the form in which any method answers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from smp.arrays import Floats, Indices, StateValues
from smp.expressions.syntax import Node
from smp.model.parts import UP
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate, Quantity, counted_transitions, state_values
from smp.statespace.queries import is_query


class Outputs(NamedTuple):
    """The quantities that measures rest on, by the way in which they are found."""

    averaged: dict[
        Quantity, StateValues
    ]  # values in the user's states: first the up ones, then the rest
    counted: dict[Quantity, Indices]  # sets of transitions: first the failures, then the departures
    fixed: list[Quantity]  # those that do not vary with time


def outputs_of(chain: Chain, quantities: Iterable[Quantity]) -> Outputs:
    graph = chain.graph
    up = graph.status[: graph.space.count] == UP
    outputs = Outputs(
        {"availability": up, "unavailability": ~up},
        {"failure_frequency": graph.failures, "departures": graph.departures},
        ["mtsf"],
    )
    for call in (quantity for quantity in quantities if isinstance(quantity, Node)):
        if call.text == "interval_reliability" or is_query(call):
            outputs.fixed.append(call)
        elif call.text == "frequency":
            outputs.counted[call] = counted_transitions(graph, call)
        else:
            outputs.averaged[call] = state_values(graph, call, chain.scope)
    return outputs


class CurveRequest(NamedTuple):
    times: Floats  # rising
    each_state: bool
    periods: bool  # whether the distributions of up and down periods are wanted
    quantiles: Sequence[float]


class Course(NamedTuple):
    """The process at each time, and its averages so far."""

    up: Estimate
    not_up: Estimate
    states: Estimate | None  # (state, time)
    averages: dict[Quantity, Estimate]  # over (0, t]


class CurveAnswer(NamedTuple):
    course: Course
    reliability: Estimate
    unreliability: Estimate
    fixed: dict[Quantity, Estimate]
    periods: tuple[Estimate, Estimate] | None
    # The mean, deviation and quantiles of the time to failure with their errors, and any warnings.
    lifetime: Callable[[], tuple[list[tuple[float, float]], list[str]]]
    warnings: list[str]
