"""The parts that a model is made of."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, TypeVar

from smp.errors import ModelError, NotWholeError
from smp.expressions.syntax import Node, excerpt, parse

STATUSES = ("up", "down", "failed")
UP, DOWN, FAILED = range(3)
FAILED_STATES = " failed"  # by their status, which no user's own name can stand in for
OPEN = "open()"  # the value of a parameter that must be set each time
STOPWATCH = "stopwatch"
BUILT_IN_MEASURES = (
    "availability",
    "unavailability",
    "mtsf",
    "failure_frequency",
    "mean_up_time",
    "mean_down_time",
)
# Where something stands in a model, such as ("transitions", 3, "rate").
Path = tuple[str | int, ...]
Names = Iterable[object] | str


@dataclass(frozen=True)
class State:
    name: str
    status: str
    tags: tuple[str, ...] = ()
    label: str | None = None
    position: tuple[float, float] | None = None


class ClockKind(Enum):
    DELAY = "delay"  # fires after a time drawn from its distribution
    PERIODIC = "periodic"  # runs in every state, and fires at a fixed interval
    STOPWATCH = "stopwatch"  # runs in every state, and never fires


@dataclass(frozen=True)
class Clock:
    """A periodic clock and a stopwatch have distributions too: a fixed delay, and one that never
    ends.
    """

    distribution: str
    priority: float = 0.0
    resume: bool = False
    age: str | None = None  # at time 0
    every: str | None = None
    first: str | None = None
    is_stopwatch: bool = False

    @property
    def law(self) -> str:
        """Another name for `distribution`, which released programs use."""
        return self.distribution

    @property
    def kind(self) -> ClockKind:
        if self.is_stopwatch:
            return ClockKind.STOPWATCH
        return ClockKind.DELAY if self.every is None else ClockKind.PERIODIC

    @property
    def tree(self) -> Node:
        """The parsed distribution of the time until the clock fires."""
        return parse(self.distribution)

    @property
    def runs_everywhere(self) -> bool:
        return self.kind is not ClockKind.DELAY

    @property
    def keeps_age(self) -> bool:
        """Whether it has an age in the states where it is on no transition."""
        return self.resume or self.runs_everywhere


@dataclass(frozen=True, kw_only=True)
class Event:
    """What a transition and a rule share: what sets it off, and what it does to the clocks."""

    section: ClassVar[str]  # the key of the model file under which such events are listed

    rate: str | None = None
    clock: str | None = None
    holding: str | None = None
    probability: str | None = None
    restart: tuple[str, ...] = ()
    tags: tuple[str, ...] = ()
    label: str | None = None
    speed: str | None = None
    ages: tuple[tuple[str, str], ...] = ()  # clocks, and their ages after it
    action: str | None = None  # it applies only where this is chosen

    @property
    def is_kernel(self) -> bool:
        return self.rate is None and self.clock is None

    def describe(self, index: int) -> str:
        """The event at this index of its section, in words for a message."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Transition(Event):
    section = "transitions"

    source: str
    target: str

    def describe(self, index: int) -> str:
        return f"the transition {self.source} -> {self.target}"


@dataclass(frozen=True, kw_only=True)
class Rule(Event):
    section = "rules"

    when: str | None
    updates: tuple[tuple[str, str], ...]

    def describe(self, index: int) -> str:
        return f"rule {index + 1}" + (f" (when {excerpt(self.when)[1:-1]})" if self.when else "")


@dataclass(frozen=True)
class Requirement:
    """A condition that the language of an imported file imposes, such as that a constant is whole.

    `message` has a placeholder, {}, for the `value` at which the `test` fails.
    """

    test: str
    value: str
    message: str
    line: int
    whole: str | None = None  # the parameter, if the condition is that it be a whole number

    @property
    def error_class(self) -> type[ModelError]:
        return NotWholeError if self.whole else ModelError


@dataclass(frozen=True)
class Variable:
    max: str
    min: str = "0"
    initial: str | None = None


@dataclass(frozen=True)
class Unit:
    """A kind of like units."""

    life: str
    repair: str | None = None  # None if they are never repaired
    count: str = "1"
    active: str | None = None  # None for all
    standby: str = "0"
    crew: str | None = None  # None for a repairer each

    @property
    def distributions(self) -> dict[str, str]:
        return {"life": self.life} | ({"repair": self.repair} if self.repair else {})


AnyEvent = TypeVar("AnyEvent", bound=Event)
