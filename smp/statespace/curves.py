"""What a transient analysis asks of a method, and the form in which every method answers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from smp.arrays import Floats, Indices, StateValues
from smp.model.queries import Basic, Reward, is_impulse
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate
from smp.statespace.rewards import counted_transitions, state_values

# Every method follows these, and in this order before any others.
BASIC_REWARDS = Basic.UP, Basic.NOT_UP, Basic.FAILURES, Basic.OUTAGES


class Outputs(NamedTuple):
    """Rewards as arrays: the rates in the user's states, and the transitions with an impulse."""

    averaged: dict[Reward, StateValues]
    counted: dict[Reward, Indices]


def outputs_of(chain: Chain, rewards: Iterable[Reward]) -> Outputs:
    graph, every = chain.graph, [*BASIC_REWARDS, *rewards]
    return Outputs(
        {r: state_values(graph, r, chain.scope) for r in every if not is_impulse(r)},
        {r: counted_transitions(graph, r) for r in every if is_impulse(r)},
    )


class CurveRequest(NamedTuple):
    times: Floats  # rising
    rewards: Sequence[Reward]  # whose averages over (0, t] are wanted
    each_state: bool
    periods: bool  # whether the distributions of up and down periods are wanted
    quantiles: Sequence[float]


class TransientValues(NamedTuple):
    """The probabilities at each time, and the rewards per unit of time so far."""

    up: Estimate
    not_up: Estimate
    states: Estimate | None  # (state, time)
    averages: dict[Reward, Estimate]


class CurveAnswer(NamedTuple):
    values: TransientValues
    reliability: Estimate
    unreliability: Estimate
    mean_life: Estimate  # the mean time to failure
    periods: tuple[Estimate, Estimate] | None
    # The mean, deviation and quantiles of the time to failure with their errors, and any warnings.
    lifetime: Callable[[], tuple[list[tuple[float, float]], list[str]]]
    warnings: list[str]
