"""The rewards and the queries of which every measure is made.

A reward is earned at a rate in some states, or as an impulse on some transitions (Howard, Dynamic
Probabilistic Systems, volume 2, 1971, chapter 13). A solution method answers the kinds of
query below, and knows no measure by name.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from math import inf
from typing import Any

from smp.arrays import Mask
from smp.distributions.base import Distribution
from smp.expressions.syntax import Node
from smp.model.parts import FAILED_STATES
from smp.model.structure import COUNTS


class Basic(Enum):
    """The rewards that every model has. An outage is a transition out of the up states."""

    TIME, UP, NOT_UP, FAILURES, OUTAGES = range(5)


@dataclass(frozen=True)
class InStates:
    """A reward rate of 1 in the states that have one of these names, tags or statuses."""

    names: tuple[str, ...]


@dataclass(frozen=True)
class StateFunction:
    """A reward rate that is an expression in the variables of the state."""

    expression: Node


@dataclass(frozen=True)
class Firings:
    """An impulse of 1 on the transitions that have one of these clocks or tags."""

    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class InListedStates:
    """A reward rate of 1 in the marked states of one particular state space."""

    states: Mask


@dataclass(frozen=True, eq=False)
class BetweenStates:
    """An impulse of 1 on the transitions from one such set of states to another."""

    sources: Mask
    targets: Mask


Reward = Basic | InStates | StateFunction | Firings | InListedStates | BetweenStates
Terms = dict[Reward, Any]  # a weighted sum of rewards, whose weights are numbers or formulas


def is_impulse(reward: Reward) -> bool:
    return isinstance(reward, (Firings, BetweenStates)) or reward in (Basic.FAILURES, Basic.OUTAGES)


@dataclass(frozen=True, eq=False)
class Query:
    label: str = field(default="", kw_only=True, compare=False)  # what messages call it


@dataclass(frozen=True)
class Rate(Query):
    """The reward per unit of time in the long run; in a transient analysis, over (0, t]."""

    reward: Reward


@dataclass(frozen=True)
class PerOutage(Query):
    """The mean reward between one outage and the next."""

    reward: Reward


@dataclass(frozen=True, eq=False)
class Accumulation(Query):
    """The mean reward from time 0 until the states `until` are entered, or the horizon comes.

    A terminal reward of 1 is added if the process stops in the states `ending`, or with
    `is_complement` if it stops outside them. So this query also gives a first-passage time, an
    absorption probability or a state probability.
    """

    terms: Terms
    until: tuple[str, ...] = ()
    ending: tuple[str, ...] = ()
    horizon: float = inf
    discount: float = 0.0
    is_complement: bool = False

    @property
    def rewards(self) -> list[Reward]:
        """Those that must be observed during a run, or at its end."""
        ending = [InStates(self.ending)] if self.ending else []
        return [*(reward for reward in self.terms if reward is not Basic.TIME), *ending]

    @property
    def is_passage(self) -> bool:
        """Whether this is the mean first-passage time to some states."""
        return self.terms == {Basic.TIME: 1} and self.horizon == inf and not self.discount

    @property
    def is_entry(self) -> bool:
        """Whether this is the probability of entering some states, or of not entering them."""
        return bool(self.ending and self.until)


@dataclass(frozen=True, eq=False)
class IntervalReliability(Query):
    """The probability of being up throughout an interval, while the `suspended` clocks stop."""

    length: float
    start: float | Distribution | None  # None for the steady state
    suspended: frozenset[str]


@dataclass(frozen=True, eq=False)
class Quantile(Query):
    """A quantile of the reward per unit of time over a period, as it varies from run to run."""

    total: Accumulation  # its horizon is the length of the period
    level: float
    start: float = 0.0


@dataclass(frozen=True)
class OfSubmodel(Query):
    """A measure of one copy of a unit that is a model. Solving that model answers it."""

    unit: str
    measure: str


Average = Rate | PerOutage
MTSF = Accumulation({Basic.TIME: 1}, (FAILED_STATES,), label="mtsf")
BUILT_IN_MEASURES: dict[str, Query] = {
    query.label: query
    for query in (
        Rate(Basic.UP, label="availability"),
        Rate(Basic.NOT_UP, label="unavailability"),
        MTSF,
        Rate(Basic.FAILURES, label="failure_frequency"),
        PerOutage(Basic.UP, label="mean_up_time"),
        PerOutage(Basic.NOT_UP, label="mean_down_time"),
    )
}

# What a measure's expression is made of: a built-in measure's name, or a call like fraction(busy).
Quantity = str | Node


def reward_in(quantity: Quantity) -> Reward | None:
    """The reward of which a quantity is the long-run rate, if it is such a rate."""
    if isinstance(quantity, str):
        query = BUILT_IN_MEASURES[quantity]
        return query.reward if isinstance(query, Rate) else None
    names = tuple(part.text for part in quantity.parts)
    if quantity.text == "fraction" and "at" not in quantity.labels:
        return InStates(names)
    if quantity.text == "frequency":
        return Firings(names)
    if quantity.text in ("mean", *COUNTS):
        return StateFunction(quantity.parts[0] if quantity.text == "mean" else quantity)
    return None


def power_of_time(query: Query) -> int:
    """The unit of a built-in measure: 1 for a time, -1 for a frequency and 0 for a pure number."""
    is_counted = isinstance(query, Average) and is_impulse(query.reward)
    return int(not isinstance(query, Rate)) - int(is_counted)


def rewards_of(queries: Iterable[Query]) -> list[Reward]:
    """The rewards whose averages over time answer those of the queries that are about averages."""
    return list(dict.fromkeys(q.reward for q in queries if isinstance(q, Average)))
