"""A model's transitions as they are written, whatever values its parameters take.

The graph of a chain will not do: it drops a transition of rate 0, and a Weibull clock of shape 1.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

from smp.distributions.text import clocks_read
from smp.expressions.syntax import parse
from smp.model.model import Model, distribution_texts
from smp.statespace.ages import clocks_watched
from smp.statespace.binding import in_numbers
from smp.statespace.listing import listed
from smp.statespace.plain import actions_of, plain_form, step_clock
from smp.statespace.space import AT_ONCE

KEEP, ZERO = "", "0"  # what a transition may do to an age, other than give it by a formula


class Timer(NamedTuple):
    """A named clock, or else the clock or holding time of one transition."""

    distribution: str
    clock: str | None
    transition: int = -1
    priority: float = 0.0

    @property
    def is_fixed(self) -> bool:
        return parse(self.distribution).text == "deterministic"

    @property
    def is_memoryless(self) -> bool:
        distribution = parse(self.distribution)
        return (
            distribution.text == "exponential"
            and "shift" not in distribution.labels
            and not distribution.calls("last")
        )

    @property
    def name(self) -> str:
        return self.clock or self.distribution


def names_in(*texts: str | None) -> frozenset[str]:
    return frozenset(name for text in texts if text for name in parse(text).names())


class Transitions:
    def __init__(self, written: Model) -> None:
        self.written = written
        graph, self.shaping = listed(in_numbers(written))
        self.model = model = plain_form(graph)
        self.has_actions, step = bool(actions_of(graph)), step_clock(model)
        self.step = None if step is None else list(model.clocks)[step]
        self.states = list(model.states)
        self.number = {name: place for place, name in enumerate(self.states)}
        self.all = model.transitions
        self.leaving: list[list[int]] = [[] for _ in self.states]
        self.between: dict[tuple[int, int], list[int]] = defaultdict(list)
        for place, transition in enumerate(self.all):
            self.leaving[self.number[transition.source]].append(place)
            self.between[self.number[transition.source], self.number[transition.target]].append(
                place
            )
        self.lasts_read = {name for text in distribution_texts(model) for name in clocks_read(text)}
        self._speeds: dict[int, dict[str, str]] = {}
        # States that exist only while some estimated parameters keep their values, with their names
        self.split_by: dict[str, str] = {}

    def named(self, clock: str) -> Timer:
        own = self.model.clocks[clock]
        return Timer(own.distribution, clock, priority=own.priority)

    def timer(self, place: int) -> Timer | None:
        transition = self.all[place]
        if transition.clock in self.model.clocks:
            return self.named(transition.clock)
        distribution = transition.holding or AT_ONCE if transition.is_kernel else transition.clock
        return None if distribution is None else Timer(distribution, None, place)

    def timers(self, state: int) -> list[Timer]:
        return list(dict.fromkeys(filter(None, map(self.timer, self.leaving[state]))))

    def is_kernel(self, state: int) -> bool:
        return any(self.all[place].is_kernel for place in self.leaving[state])

    def speed(self, state: int, clock: str) -> str | None:
        """None where the clock has no age."""
        if state not in self._speeds:
            own = (self.all[place] for place in self.leaving[state])
            self._speeds[state] = {
                transition.clock: transition.speed or "1" for transition in own if transition.clock
            }
        named = self.model.clocks[clock]
        idle = "1" if named.runs_everywhere else "0" if named.resume else None
        return self._speeds[state].get(clock, idle)

    def effect(self, place: int, clock: str) -> str:
        transition = self.all[place]
        if self.speed(self.number[transition.target], clock) is None:
            return ZERO
        is_new = clock == transition.clock or clock in transition.restart
        has_age = self.speed(self.number[transition.source], clock) is not None
        return dict(transition.ages).get(clock, KEEP if has_age and not is_new else ZERO)

    @cached_property
    def ageing(self) -> list[str]:
        """The named clocks whose age matters."""
        read = clocks_watched(self.model) | self.lasts_read
        return [c for c in self.model.clocks if c in read or not self.named(c).is_memoryless]

    def aftermath(self, place: int) -> tuple[str | None, ...]:
        """All that a transition leaves behind it, but for the state."""
        clock = self.all[place].clock
        effects = (self.effect(place, own) for own in self.ageing)
        return (*effects, clock if clock in self.lasts_read else None)

    def words_for(self, place: int) -> list[str]:
        """What the column of events may call a transition."""
        transition = self.all[place]
        clock = transition.clock if transition.clock in self.model.clocks else None
        numbers = f"transition {place + 1}", f"arrow {place + 1}"  # released logs hold the second
        return [word for word in (clock, *transition.tags, transition.label, *numbers) if word]

    def plainest_word(self, place: int) -> str:
        """A word that tells a transition from others between its states, if it needs one."""
        transition = self.all[place]
        rivals = self.between[self.number[transition.source], self.number[transition.target]]
        taken = {w.casefold() for other in rivals if other != place for w in self.words_for(other)}
        words = [word for word in self.words_for(place) if word.casefold() not in taken]
        is_clear = len(words) == 2 and len(rivals) == 1 and transition.source != transition.target
        return "" if is_clear else words[0]
