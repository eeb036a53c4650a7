"""A rule model as tables for the walk that lists no states."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices
from smp.distributions.base import Distribution
from smp.distributions.text import build_distribution
from smp.expressions.syntax import parse
from smp.model.error_messages import ErrorList
from smp.model.model import ages_read
from smp.model.parts import Path, Rule
from smp.model.queries import Query
from smp.simulation import codes
from smp.simulation.codes import AnyTables, ChainTables, RuleTables
from smp.simulation.jobs import BatchResult
from smp.simulation.models.base import Moves
from smp.simulation.models.distributions import DistributionTable
from smp.simulation.models.preparation import lives_to_settle
from smp.simulation.models.unlisted import UnlistedModel
from smp.statespace.ages import first_age
from smp.statespace.space import Timer, is_stray_share, named_timers, private_timer
from smp.statespace.unlisted import Unlisted

_CONSTANT, _VARYING = -2, -1  # the groups of transitions that come before the clocks'


class _Transition(NamedTuple):
    group: int  # its clock, or one of the two kinds of rate
    event: int  # -1 for a clock that runs everywhere, where no rule names it
    rule: Rule
    path: Path


def _first_of(groups: Sequence[Sequence[object]]) -> Indices:
    return np.cumsum([0, *map(len, groups)])


class RuleModel(UnlistedModel):
    is_multichain = True  # for all that is known

    def __init__(
        self,
        system: Unlisted,
        queries: Sequence[Query],
        suspensions: Sequence[Collection[str]],
    ) -> None:
        model = system.model
        self.timers, self.transitions = timers, transitions = (
            named_timers(model),
            list[_Transition](),
        )
        for event, rule in enumerate(model.rules):
            group = _VARYING if ages_read(rule.rate) + ages_read(rule.probability) else _CONSTANT
            if rule.clock in model.clocks:
                group = list(model.clocks).index(rule.clock)
            elif rule.clock is not None:
                group = len(timers)
                timers.append(private_timer(model, event, rule.clock))
            transitions.append(_Transition(group, event, rule, ("rules", event)))
        self.distribution_of_event = np.array(
            [max(transition.group, -1) for transition in transitions], int
        )
        for clock, (name, own) in enumerate(model.clocks.items()):
            if own.runs_everywhere:
                guards = [f"({rule.when or 1})" for rule in model.rules if rule.clock == name]
                idle = Rule(when=f"not ({' or '.join([*guards, '0'])})", updates=(), clock=name)
                transitions.append(_Transition(clock, -1, idle, ("clocks", name)))
        transitions.sort(key=lambda transition: transition.group)
        super().__init__(system, queries, [timer.name for timer in timers])
        errors, named = ErrorList(model), list(model.clocks)
        self.first_ages = np.zeros(len(timers))
        for clock, (name, own) in enumerate(model.clocks.items()):
            with errors.at("clocks", name, "age" if own.age else "first"):
                self.first_ages[clock] = first_age(own, self.scope)
        distributions = [self._distribution(timer, errors) for timer in timers]
        errors.raise_any()
        aged = {named.index(name) for rule in model.rules for name, _ in rule.ages}
        aged.update(np.flatnonzero(self.first_ages).tolist())
        self.distributions = DistributionTable(model, timers, distributions, self.program, aged)
        self.size = max(len(self.ranges) // 4, 1)
        ageing = [
            distribution
            for distribution in distributions
            if distribution and distribution.rate() is None and distribution.mean() < np.inf
        ]
        self.settling_time = max(
            (float(distribution.mean()) * lives_to_settle(distribution) for distribution in ageing),
            default=0,
        )
        self.tables: RuleTables = self._tables([(), *suspensions])

    def _distribution(self, timer: Timer, errors: ErrorList) -> Distribution | None:
        if not self.program.varies(parse(timer.distribution)):
            with errors.at(*timer.path):
                return build_distribution(parse(timer.distribution), self.scope, timer.distribution)
        return None

    def _parts(self, transition: _Transition) -> list[int]:
        rule = transition.rule
        share = (
            "0"
            if rule.probability and is_stray_share(rule.probability, self.scope)
            else rule.probability
        )
        texts = {
            "when": rule.when or "1",
            "rate": rule.rate,
            "probability": share,
            "speed": rule.speed,
        }
        return [
            self.expression((*transition.path, key), parse(text))
            if text and not ages_read(text)
            else -1
            for key, text in texts.items()
        ]

    def _formula(self, rule: Rule) -> tuple[int, int]:
        weight = f"({rule.rate or 1})*({rule.probability or 1})"
        return self.program.add([parse(f"{weight} if ({rule.when or 1}) else 0")])

    def _renewed(self, transition: _Transition) -> list[tuple[int, int, int]]:
        """A distribution that is written on a rule starts anew after every other rule."""
        names, given = self.program.clocks, dict(transition.rule.ages)
        zeroed = {transition.group, *map(names.index, transition.rule.restart)}
        if transition.event >= 0:
            zeroed.update(range(len(self.model.clocks), len(names)))
        zeroed -= {_CONSTANT, _VARYING, *map(names.index, given)}
        aged = [(names.index(name), *self.program.add([parse(age)])) for name, age in given.items()]
        return aged + [(clock, 0, 0) for clock in sorted(zeroed)]

    def _chain_tables(self, suspensions: list[Collection[str]]) -> ChainTables:
        transitions, timers = self.transitions, self.timers
        bounds = np.searchsorted(
            [a.group for a in transitions], np.arange(_CONSTANT, len(timers) + 1)
        )
        varying = [
            bool(ages_read(a.rule.rate) + ages_read(a.rule.probability)) for a in transitions
        ]
        spans = np.column_stack([bounds[2:-1], bounds[3:]])
        distributions, hazards = self.distributions.plain
        vary = [any(varying[low:high]) for low, high in spans]
        slots = np.column_stack(
            [np.arange(len(timers)), spans, distributions[:, codes.HAS_ATOMS], vary]
        )
        formulas = [self._formula(transition.rule) for transition in transitions if any(varying)]
        renewed = [self._renewed(transition) for transition in transitions]
        first, events = _first_of(renewed), [transition.event for transition in transitions]
        return ChainTables(
            transition_span=np.array([bounds[:3]], np.int64),
            slot_first=np.array([0, len(timers)]),
            slots=np.ascontiguousarray(slots, np.int64),
            speeds=np.zeros(len(timers)),
            transitions=np.column_stack([0 * first[1:], events, first[:-1], first[1:]]).astype(
                np.int32
            ),
            renewed=np.array([entry for own in renewed for entry in own], np.int64).reshape(-1, 3),
            formulas=np.array(formulas, np.int64).reshape(-1, 2),
            weights=np.zeros(len(transitions)),
            cumulative=np.zeros((len(suspensions), len(transitions))),
            silent=np.array([[t.name in names for t in timers] for names in suspensions], bool),
            stops=self.stops,
            state_class=np.zeros(1, np.int64),
            starts=np.zeros(1, np.int64),
            start_cumulative=np.ones((1, 1)),
            distributions=distributions,
            hazards=hazards,
            first_ages=self.first_ages,
            priority=np.array([timer.priority for timer in timers], float),
            program=self.program.table(),
        )

    def _tables(self, suspensions: list[Collection[str]]) -> RuleTables:
        names, clocks = list(self.model.variables), self.model.clocks
        parts = [self._parts(transition) for transition in self.transitions]
        updates = [
            [
                (names.index(name), self.expression((*transition.path, "set"), parse(text)))
                for name, text in transition.rule.updates
            ]
            for transition in self.transitions
        ]
        readers: dict[str, list[int]] = {name: [] for name in names}
        for transition, own in enumerate(parts):
            for name in {n for part in own if part >= 0 for n in self.expressions[part][1].names()}:
                readers.get(name, []).append(transition)
        keeps_age = [not timer.private and clocks[timer.name].keeps_age for timer in self.timers]
        return RuleTables(
            chain=self._chain_tables(suspensions),
            readings=self.readings(),
            stops=self.stops,
            ranges=self.ranges,
            parts=np.array(parts, np.int64).reshape(-1, 4),
            update_first=_first_of(updates),
            updates=np.array([pair for own in updates for pair in own], np.int64).reshape(-1, 2),
            reader_first=_first_of(list(readers.values())),
            readers=np.array(
                [transition for own in readers.values() for transition in own], np.int64
            ),
            keeps_age=np.array(keeps_age, bool),
            applies=np.zeros(len(parts), np.int64),
            speeds=np.zeros(len(parts)),
            is_aged=np.zeros(len(self.timers), np.int64),
        )

    def with_hazards(self) -> AnyTables:
        distributions, hazards = self.distributions.with_hazards
        return self.tables._replace(
            chain=self.tables.chain._replace(distributions=distributions, hazards=hazards)
        )

    def moves(self, states: Floats) -> Moves:
        events, groups = np.array(
            [(transition.event, transition.group) for transition in self.transitions]
        ).T
        return self._moves(
            states, events, np.append(self.distributions.rates(), 1.0)[groups.clip(-1)]
        )

    def raise_if_error(self, outcome: BatchResult) -> None:
        status, culprit, other = outcome.registers[[codes.STATUS, codes.CULPRIT, codes.OTHER]]
        if status in (codes.BAD_RATE, codes.BAD_AGE):
            key = "rate" if status == codes.BAD_RATE else "age"
            message = f"at the ages reached, its {key} is not finite and 0 or more; use min and max"
            raise self.refusal(outcome, (*self.transitions[culprit].path, key), message)
        messages = {
            codes.BAD_SHARES: "the probabilities of the rules on it must sum to 1",
            codes.TWO_SPEEDS: "two rules give it different speeds; give both the same",
            codes.LOST_AGE: "it does not run here, so it would lose the age that it is given; give "
            "the clock resume: true",
        }
        if status == codes.TIE:
            messages[status] = (
                f"it can be due at the same instant as '{self.timers[other].name}'; name both "
                "under 'clocks:' and give the one that fires first a higher priority"
            )
        if status in messages:
            raise self.refusal(outcome, self.timers[culprit].path, messages[status])
        super().raise_if_error(outcome)
