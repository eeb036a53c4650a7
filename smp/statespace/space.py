"""A model's states and arrows as arrays. Listed models and rule models both end up here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from smp.arrays import Floats, Indices, Mask, StateValues
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node
from smp.laws.text import clocks_read
from smp.model.faults import describe
from smp.model.model import Model, events_of, plain_value
from smp.model.parts import STATUSES, Path
from smp.rounding import ROUNDING, is_remainder

AT_ONCE = "deterministic(0)"


@dataclass(frozen=True)
class Timer:
    """A clock: a named one, or one that belongs to a single arrow or holding time."""

    name: str
    law: str
    path: Path
    priority: float = 0.0
    private: bool = False  # new at every entry to its state
    bound: Mapping[str, float] = field(default_factory=dict)  # variables that its law reads

    @cached_property
    def reads(self) -> tuple[str, ...]:
        return clocks_read(self.law)


@dataclass(frozen=True)
class Kind:
    """What a group of arrows has in common."""

    event: int  # the transition or rule; -1 for a step inside one of the user's states
    clock: int = -1  # -1 for a rate
    restart: frozenset[int] = frozenset()
    is_stage: bool = False  # a step between stages of one clock, which disturbs no other


@dataclass(eq=False)
class Space:
    """States are numbered from 0; the user's come first and any hidden ones follow.

    A hidden state stands for one of the user's (its `owner`) once the destination is drawn.
    """

    model: Model
    count: int
    status: Indices
    owner: Indices
    source: Indices
    target: Indices
    kind: Indices
    kinds: list[Kind]
    timers: list[Timer]
    graphs: dict[object, Any] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return list(self.model.states)

    def name(self, state: int) -> str:
        return self.names[state]

    def over_arrows(self, weights: Floats) -> Floats:
        """The transitions' weights on the arrows: a destination's draw takes its share."""
        if len(weights) == len(self.source):
            return weights
        drawn = self.source[: len(weights)] >= self.count
        return np.concatenate([np.where(drawn, 1, weights), weights[drawn]])

    def _marked(self, name: str, scope: Scope) -> Mask:
        states = self.model.states.values()
        return np.array([name == state.name or name in state.tags for state in states])

    def average(self, expression: Node, scope: Scope) -> StateValues:
        """The value in each state of an expression of the variables."""
        raise NotImplementedError

    def states_in(self, names: Iterable[str], scope: Scope) -> Mask:
        """Which states have one of these names or tags; a status serves if nothing else does."""
        chosen = np.zeros(self.count, bool)
        for name in names:
            marked = self._marked(name, scope)
            if name in STATUSES and name not in self.model.tags and not marked.any():
                marked = self.status[: self.count] == STATUSES.index(name)
            chosen |= marked
        return chosen

    def events_in(self, names: Iterable[str]) -> Mask:
        """Which transitions or rules fire with one of these clocks or carry one of these tags."""
        wanted, events = set(names), events_of(self.model)[1]
        return np.array([e.clock in wanted or not wanted.isdisjoint(e.tags) for e in events], bool)


def named_timers(model: Model) -> list[Timer]:
    return [
        Timer(name, clock.law, ("clocks", name, "time"), clock.priority)
        for name, clock in model.clocks.items()
    ]


def private_timer(model: Model, event: int, law: str, bound: Scope | None = None) -> Timer:
    section, events = events_of(model)
    path = (section, event, "holding" if events[event].is_kernel else "clock")
    return Timer(f"{law} on {describe(model, event)}", law, path, 0.0, True, bound or {})


def listed_space(model: Model) -> Space:
    """The arrays of a model whose states are listed."""
    index = {name: position for position, name in enumerate(model.states)}
    clock_index = {name: position for position, name in enumerate(model.clocks)}
    timers, owner = named_timers(model), list(range(len(index)))
    holdings: dict[str, set[str]] = {}
    for transition in model.transitions:
        holdings.setdefault(transition.source, set()).add(transition.holding or AT_ONCE)
    arrows: list[tuple[int, int, Kind]] = []
    draws: list[tuple[int, int, Kind]] = []
    shared: dict[int, int] = {}

    def new_timer(event: int, law: str) -> int:
        timers.append(private_timer(model, event, law))
        return len(timers) - 1

    for event, transition in enumerate(model.transitions):
        source, clock = index[transition.source], -1
        if transition.is_kernel:
            law, alike = transition.holding or AT_ONCE, len(holdings[transition.source]) == 1
            if source not in shared:
                shared[source] = new_timer(event, law if alike else AT_ONCE)
            clock = shared[source]
            if not alike:
                draws.append((source, len(owner), Kind(-1, clock)))
                owner.append(source)
                source, clock = len(owner) - 1, new_timer(event, law)
        elif transition.clock in clock_index:
            clock = clock_index[transition.clock]
        elif transition.clock is not None:
            clock = new_timer(event, transition.clock)
        restart = frozenset(clock_index[name] for name in transition.restart)
        arrows.append((source, index[transition.target], Kind(event, clock, restart)))
    arrows += draws
    status = np.array([STATUSES.index(state.status) for state in model.states.values()], np.int8)
    return Space(
        model,
        len(index),
        status[owner],
        np.array(owner),
        np.array([arrow[0] for arrow in arrows], int),
        np.array([arrow[1] for arrow in arrows], int),
        np.arange(len(arrows)),
        [arrow[2] for arrow in arrows],
        timers,
    )


def checked_rate(text: str, scope: Scope) -> float:
    rate = evaluation.number(text, scope)
    if not 0 <= rate < np.inf:
        remedy = "use deterministic(0) for 'at once'" if rate > 0 else "it must be 0 or more"
        raise ModelError(f"its rate is {rate:g}; {remedy}")
    return rate


def checked_share(text: str | None, scope: Scope) -> float:
    if text is None or is_stray_share(text, scope):
        return float(text is None)
    share = evaluation.number(text, scope)
    if not 0 <= share <= 1 + ROUNDING:
        raise ModelError(f"its probability is {share:.16g}; it must be between 0 and 1")
    return share


def is_stray_share(text: str, scope: Scope) -> bool:
    """Whether a share is a remainder of rounding that Python or a spreadsheet has handed over."""
    value = scope[text] if text in scope else plain_value(text)
    return type(value) is float and abs(value) <= ROUNDING and bool(is_remainder(value))
