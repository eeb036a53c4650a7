"""Steady-state time averages and frequencies, by replication and deletion of a warm-up."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, StateValues, sums_by
from smp.errors import listing
from smp.model.error_messages import describe
from smp.model.parts import FAILED, UP
from smp.model.queries import Average, Basic, Query, Rate, Reward, rewards_of
from smp.rounding import EPSILON, MARGIN, TINY
from smp.simulation import codes
from smp.simulation.codes import FIRST_HALF, HALVES, MEASURE_VALUES, SECOND_HALF, Tally
from smp.simulation.experiments import LongExperiment, Session
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, half_width, leave_one_out
from smp.simulation.missed_time import SELDOM, MissedTails, MissedTime
from smp.simulation.models.base import MAY_NOT_BE_STEADY_STATE
from smp.simulation.models.listed import ListedModel, typical_weights
from smp.simulation.models.unlisted import UnlistedModel
from smp.simulation.quantities import DRIFTING, Estimator, Replicated, drift
from smp.statespace.jump_chain import JumpChain, JumpEstimate

_TRANSIENT_FIRINGS = 10  # in the warm-ups, with none later, which show that a rule is transient
_CORRELATED = (
    0.5  # a greater correlation between the halves of runs suggests several closed classes
)
_BY_STATUS = slice(MEASURE_VALUES)  # the columns for up and not up


class _Observed(NamedTuple):
    """Totals over the two halves of all runs."""

    time: Floats  # by class
    visits: Floats  # by class
    counts: Floats  # by counter
    further: Floats  # any other sums that an estimator pools


def status_column(is_up: bool) -> int:
    return codes.UP_VALUE if is_up else codes.NOT_UP_VALUE


class TimeAverages(Estimator):
    """The experiment's sums are (batch, bin, column), with the columns of the readout."""

    experiment: LongExperiment

    def __init__(self, session: Session, wanted: Sequence[Average]) -> None:
        self.session, self.wanted = session, wanted
        self.readout = session.sim_model.readout(rewards_of(wanted))
        self._values, self._counters = self.readout.values, self.readout.counters

    def _reduce(self, tally: Tally) -> Floats:
        return np.hstack([tally.time @ self._values.T, tally.counts @ self._counters.T])

    @property
    def _seen(self) -> _Observed:
        sim_model = self.session.sim_model
        cuts = np.cumsum([sim_model.classes, sim_model.classes, sim_model.counters])
        return _Observed(*np.split(self.experiment.pooled, cuts))

    @staticmethod
    def _pooled(tally: Tally) -> Floats:
        *binned, sums = tally
        return np.concatenate([*(part[HALVES].sum(axis=0) for part in binned), sums])

    def _detail(self, tally: Tally) -> Floats:
        """The time by state and the firings by counter: in the two halves, and in the whole run."""
        if self.session.sim_model.jumps is None:
            return np.zeros(0)
        both = np.hstack([tally.time, tally.counts])
        return np.array([both[HALVES].sum(axis=0), both.sum(axis=0)])

    def probabilities(self) -> Floats:
        return np.asarray(self._seen.time / self._seen.time.sum())

    def _drift(self) -> Floats:
        sums = self.experiment.sums
        times = sums[:, HALVES, _BY_STATUS].sum(axis=2)
        return drift(sums[:, FIRST_HALF], sums[:, SECOND_HALF], times)

    def _allowances(self, means: Floats, time: float) -> Floats:
        """The allowance for each column. The one for outages is 0 only if outages die out."""
        raise NotImplementedError

    def _lasts(self, is_up: bool) -> bool:
        """Whether the process may stay up, or not up, for ever."""
        raise NotImplementedError

    def _known_limits(self) -> Floats | float:
        """By column, the steady-state value if the graph alone gives it, and otherwise NaN."""
        return np.nan

    def quantities(self) -> dict[Query, Replicated]:
        sums, (averaged, counted) = leave_one_out(self.experiment.sums), self.readout
        totals = sums[:, FIRST_HALF] + sums[:, SECOND_HALF]
        time, visited = totals[:, _BY_STATUS].sum(axis=1), self._seen.time > 0
        means = totals / time[:, None]
        allowances = self._allowances(means, time[0]) + self._drift()
        is_undefined = [np.isnan(values[visited]).any() for values in averaged.values()]
        means[:, np.flatnonzero(is_undefined)] = np.nan
        limits = self._known_limits()
        means = np.where(np.isnan(limits), means, limits)
        allowances = np.where(np.isnan(limits), allowances, 0)
        rates = dict(zip([*averaged, *counted], map(Replicated, means.T, allowances)))
        outages = rates[Basic.OUTAGES]

        def per_outage(reward: Reward) -> Replicated:
            column, rate = list(rates).index(reward), rates[reward]
            if outages.allowance:
                value = rate.replicates / outages.replicates
                error = (rate.allowance + value[0] * outages.allowance) / outages.replicates[0]
                return Replicated(value, error if np.isfinite(error) else np.inf)
            # Outages die out, so the ratio is that of the totals before then.
            whole = sums.sum(axis=1)
            before = whole[:, column] / whole[:, list(rates).index(Basic.OUTAGES)]
            return Replicated(np.where(self._lasts(reward is Basic.UP), np.inf, before))

        with np.errstate(all="ignore"):
            return {
                q: rates[q.reward] if isinstance(q, Rate) else per_outage(q.reward)
                for q in self.wanted
            }

    def jump_chain(self) -> JumpEstimate | None:
        """The jump chain, with errors from the jackknife and, for rare jumps, the rule of three."""
        sim_model = self.session.sim_model
        if not (isinstance(sim_model, ListedModel) and sim_model.jumps):
            return None
        jumps, counter = sim_model.jumps, sim_model.counter[sim_model.jumps.transitions]
        steady, whole = (
            (sums[:, : jumps.count], sums[:, jumps.count + counter])
            for sums in leave_one_out(np.array(self.experiment.details)).transpose(1, 0, 2)
        )
        chain = jumps.chain(steady, whole)
        visits = sums_by(jumps.leaves, whole[1][0], jumps.count)
        is_counted = (visits > 0) & (not self.session.used_splitting)  # splitting weights visits
        rare = np.where(is_counted, RULE_OF_THREE / np.maximum(visits, RULE_OF_THREE), 0)
        has_choice = np.bincount(jumps.source, minlength=jumps.count) > 1
        with np.errstate(invalid="ignore"):
            allowances = (rare * has_choice)[jumps.source], *(rare * part[0] for part in chain[1:])
            errors = [
                np.nan_to_num(half_width(p) + more, posinf=0) for p, more in zip(chain, allowances)
            ]
        values = JumpChain(*(part[:1] for part in chain))
        return JumpEstimate(jumps, values, JumpChain(*np.atleast_2d(*errors)))

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def warnings(self) -> list[str]:
        notes = self._notes() + ([DRIFTING] if self._drift().any() else [])
        self.experiment.lengthen = bool(notes)
        return notes


class PlainAverages(TimeAverages):
    """Averages from plain simulation, with no splitting."""

    def __init__(self, session: Session, wanted: Sequence[Average]) -> None:
        super().__init__(session, wanted)
        session.time_per_event()
        job = session.job(codes.AVERAGES, codes.STEADY_STATE_BINS, 0)
        self.experiment = LongExperiment(session, job, self._reduce, self._pooled, self._detail)

    def hit_rates(self) -> Floats:
        """For each column, the fraction of all events that contributed to it."""
        raise NotImplementedError

    def _firings(self) -> Floats:
        return self.session.sim_model.firings_by_event(self._seen.counts)

    def _seldom(self, events: Indices, describe: Callable[[int], str]) -> list[str]:
        taken, notes = self._firings()[events + 1], []
        for chosen, words in (
            (taken == 0, "never seen"),
            ((taken > 0) & (taken < SELDOM), f"seen fewer than {SELDOM} times"),
        ):
            if chosen.any():
                names = listing(dict.fromkeys(map(describe, events[chosen].tolist())), 5)
                notes.append(
                    f"{words} in the steady state: {names}; what depends on them is bounded rather "
                    "than measured"
                )
        return notes

    def _every_seldom(self) -> list[str]:
        raise NotImplementedError

    def remarks(self) -> list[str]:
        """Name the seldom taken transitions, if their allowance is most of some interval."""
        quantities = self.quantities().values()
        is_bound = any(np.any(q.allowance > half_width(q.replicates)) for q in quantities)
        return self._every_seldom() if is_bound and not self._notes() else []


class ListedAverages(PlainAverages):
    """For listed states, where the graph says what can happen and so what the runs have missed."""

    def __init__(self, session: Session, sim_model: ListedModel, wanted: Sequence[Average]) -> None:
        super().__init__(session, wanted)
        self.sim_model, graph = sim_model, sim_model.graph
        self.recurrent, self.recurs = sim_model.recurrence.label >= 0, sim_model.recurrence.recurs
        moving = np.bincount(graph.source[self.recurs], minlength=graph.size) > 0
        self.missed_time = MissedTime(sim_model, moving, session.time_per_event())
        self.may_recur = self._counters[:, sim_model.counter[self.recurs]].any(axis=1)

    def hit_rates(self) -> Floats:
        _, visits, counts, _ = self._seen
        differs = self._values != self._values[:, [visits.argmax()]]
        may_differ = differs[:, self.sim_model.graph.owner[self.recurrent]].any(axis=1)
        seen = np.append(differs @ visits, self._counters @ counts) / max(counts.sum(), 1)
        return np.where(np.append(may_differ, self.may_recur), seen, 1)

    def _longest_stay(self, states: Mask) -> float:
        """Roughly the longest mean sojourn time among these states."""
        chain, pace = self.sim_model.chain, self.session.time_per_event()
        graph = chain.graph
        means = np.array([d.mean() if d else pace for d in chain.distributions] + [np.inf])
        rates = sums_by(graph.source, typical_weights(chain, pace) * (graph.clock < 0), graph.size)
        stays = 1 / np.maximum(rates, TINY)
        speeds = 1.0 if chain.speed is None else np.maximum(chain.speed, EPSILON)
        timed = np.where(graph.idle, np.inf, means[graph.clock] / speeds)
        np.minimum.at(stays, graph.source, timed)
        return float(stays[states].max(initial=0))

    def _in_entered_classes(self) -> Mask:
        label, visited = self.sim_model.recurrence.label, self._seen.time > 0
        return self.recurrent & np.isin(label, label[visited[self.sim_model.graph.owner]])

    def _fraction_allowance(self, chosen: Mask) -> float:
        """Three more sojourns in the chosen states or in the rest, as a fraction of the time."""
        time, visits, *_ = self._seen
        owner, sizes = self.sim_model.graph.owner, []
        for side in (chosen, ~chosen):
            possible = self._in_entered_classes() & side[owner]
            if not possible.any():
                return 0.0
            if not time[side].any():
                return min(1.0, RULE_OF_THREE * self._longest_stay(possible) / time.sum())
            stays = visits[side].sum() + BATCHES * self.experiment.replications
            sizes.append(RULE_OF_THREE * time[side].sum() / time.sum() / stays)
        return float(min(sizes))

    def _average_allowance(self, values: StateValues, average: float, unvisited: float) -> float:
        time, values = self._seen.time, np.nan_to_num(values, posinf=0, neginf=0)
        gaps = values - values[time.argmax()]
        fraction = self._fraction_allowance(gaps != 0)
        seldom, never = fraction * np.abs(gaps[time > 0]).max(), fraction * np.abs(gaps).max()
        missed = self.missed_time.effect_on_average(values - average, time.sum())
        return float(max(seldom or never, unvisited * np.ptp(values), missed))

    def _allowances(self, means: Floats, time: float) -> Floats:
        # Closed classes that no replication has entered may have this much probability.
        has_others = (self.recurrent & ~self._in_entered_classes()).any()
        unvisited = RULE_OF_THREE / BATCHES / self.experiment.replications if has_others else 0.0
        _, visits, counts, _ = self._seen
        excursions = self.missed_time.excursions(visits, counts)
        self.missed_time.update(visits, counts, usual=excursions.usual)
        # If the states of an excursion are too many to follow, the worst is assumed of it.
        away = min(RULE_OF_THREE * excursions.longest / time, 1.0) if self.missed_time.is_cut else 0
        averages = [
            self._average_allowance(values, mean, unvisited + away)
            for values, mean in zip(self.readout.averaged.values(), means[0])
        ]
        rates = (unvisited + self.missed_time.time / time) * means[0, len(averages) :]
        return np.append(averages, RULE_OF_THREE / time * self.may_recur + rates)

    def _lasts(self, is_up: bool) -> bool:
        # A run may also be stuck where the graph does not show it. Its time in that status does.
        final = self.sim_model.sure_to_stall or self.sim_model.recurrence
        may_last = ((self.sim_model.graph.status == UP) == is_up)[final.label >= 0].any()
        late = self.experiment.sums[:, SECOND_HALF, status_column(is_up)]
        return bool(may_last or (self.session.comes_to_rest and late.any()))

    def _known_limits(self) -> Floats | float:
        """A sojourn that never ends takes all the time, however few of the runs have met it."""
        if (recurrence := self.sim_model.sure_to_stall) is None:
            return np.nan
        values = self._values[:, self.sim_model.graph.owner[recurrence.label >= 0]]
        may_recur = self._counters[:, self.sim_model.counter[recurrence.recurs]].any(axis=1)
        constants = np.where(np.ptp(values, axis=1) == 0, values[:, 0], np.nan)
        return np.append(constants, np.where(may_recur, np.nan, 0))

    def _every_seldom(self) -> list[str]:
        events = np.unique(self.sim_model.graph.event[self.recurs])
        return self._seldom(events[events >= 0], partial(describe, self.sim_model.model))

    def _notes(self) -> list[str]:
        graph = self.sim_model.graph
        transient = np.setdiff1d(graph.event[graph.event >= 0], graph.event[self.recurs])
        is_early = self._firings()[transient + 1].any()
        excursions = self.missed_time.excursions(self._seen.visits, self._seen.counts)
        notes = [] if excursions.are_bounded else self._every_seldom()
        return [*notes, MAY_NOT_BE_STEADY_STATE] if is_early else notes


class UnlistedAverages(PlainAverages):
    """With no list of states, whatever has not been seen is assumed to be possible."""

    def __init__(
        self, session: Session, sim_model: UnlistedModel, wanted: Sequence[Average]
    ) -> None:
        super().__init__(session, wanted)
        self.sim_model, self.missed_time = sim_model, MissedTails(sim_model)
        self.may_change = len({status == UP for status in sim_model.final_statuses}) > 1
        recurring = np.isin(sim_model.counter_events - 1, sim_model.recurring_events())
        self.may_recur = np.asarray(self._counters[:, recurring].any(axis=1))
        may_fail = self.may_change and FAILED in sim_model.final_statuses
        self.may_recur[:2] &= [may_fail, self.may_change]  # failures and outages come first

    @staticmethod
    def _pooled(tally: Tally) -> Floats:
        """The further sums are the firings before the two halves."""
        early = tally.counts[codes.WARM_UP] + tally.counts[codes.TRANSIENT_PHASE]
        return np.append(TimeAverages._pooled(tally), early)

    def _stays(self) -> Floats:
        """For each averaged value, the sojourns in which it was 0 or not 0, whichever are fewer."""
        time, visits = self._values @ self._seen.time, self._values @ self._seen.visits
        # A value that exceeds 1 on average is no indicator, so every nonzero sojourn counts.
        is_fraction = np.abs(time) <= time[_BY_STATUS].sum() * (1 + MARGIN)
        return np.where(is_fraction, np.minimum(visits, visits[_BY_STATUS].sum() - visits), visits)

    @property
    def _is_at_rest(self) -> bool:
        return self.session.comes_to_rest and not self._seen.counts.any()

    def hit_rates(self) -> Floats:
        counts, may_differ = self._seen.counts, np.ones(len(self._values), bool)
        may_differ[_BY_STATUS] = self.may_change
        seen = np.append(self._stays(), self._counters @ counts) / max(counts.sum(), 1)
        return np.where(np.append(may_differ, self.may_recur) & (not self._is_at_rest), seen, 1)

    def _excursion_lengths(self) -> list[float]:
        return [self.sim_model.excursion_after(event) for event in self._seldom_events().tolist()]

    def _allowances(self, means: Floats, time: float) -> Floats:
        averages, rates = np.split(np.abs(means[0]), [len(self._values)])
        sim_model, scales = self.sim_model, np.maximum(averages, 1)
        if self._is_at_rest:
            unvisited = RULE_OF_THREE / BATCHES / self.experiment.replications
            return np.append((unvisited if sim_model.is_multichain else 0) * scales, 0 * rates)
        self.missed_time.update(self._seen.visits, self._seen.counts)
        stays, lengths = self._stays(), sim_model.distributions.means
        longest = max([self.session.time_per_event(), *lengths[lengths < np.inf]])
        # For a fraction of time, what matters is the smaller of it and its complement.
        smaller = np.where(averages <= 1, np.minimum(averages, 1 - averages), averages)
        seldom, never = smaller / np.maximum(stays, 1), min(longest / time, 1 / RULE_OF_THREE)
        missed, in_lives = self.missed_time.time / time, self.missed_time.in_lives / time
        bounded = [length for length in self._excursion_lengths() if length < np.inf]
        away = RULE_OF_THREE * max(bounded, default=0) / time
        widths = RULE_OF_THREE * np.where(stays > 0, seldom, never)
        widths += ((missed - in_lives) / sim_model.size + away) * scales
        # During an unusually long life, the system behaves much as it does whenever that unit
        # works.
        widths += in_lives * smaller
        widths[_BY_STATUS] *= self.may_change
        of_rates = RULE_OF_THREE / time + missed * rates / sim_model.size
        return np.append(widths, of_rates * self.may_recur)

    def _lasts(self, is_up: bool) -> bool:
        return bool(self._seen.time[status_column(is_up)])

    def _seldom_events(self) -> Indices:
        late, early = self._firings()[1:], self.sim_model.firings_by_event(self._seen.further)[1:]
        is_seldom = (late < SELDOM) & ~((early >= _TRANSIENT_FIRINGS) & (late == 0))
        return np.intersect1d(self.sim_model.recurring_events(), np.flatnonzero(is_seldom))

    def _every_seldom(self) -> list[str]:
        if self._is_at_rest:
            return []
        return self._seldom(self._seldom_events(), self.sim_model.describe)

    def _notes(self) -> list[str]:
        if self._is_at_rest:
            return []
        notes = self._every_seldom() if np.inf in self._excursion_lengths() else []
        short = "the runs last only a few of the longest lives, so they may not be in steady state"
        return [*notes, short] if self.experiment.length < self.sim_model.settling_time else notes

    def warnings(self) -> list[str]:
        """Also ask for longer runs, unless the runs seem to end in different closed classes."""
        notes, halves = super().warnings(), self.experiment.sums[:, HALVES]
        first, second = np.moveaxis(halves - halves.mean(axis=0), 1, 0)
        alike = 2 * (first * second).sum(axis=0) > _CORRELATED * (first**2 + second**2).sum(axis=0)
        self.experiment.lengthen |= not (alike.any() or self.session.comes_to_rest)
        return notes


def plain_averages(session: Session, wanted: Sequence[Average]) -> PlainAverages:
    sim_model = session.sim_model
    if isinstance(sim_model, ListedModel):
        return ListedAverages(session, sim_model, wanted)
    assert isinstance(sim_model, UnlistedModel)
    return UnlistedAverages(session, sim_model, wanted)
