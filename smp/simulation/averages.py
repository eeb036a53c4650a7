"""Time averages and frequencies in the long run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from smp.arrays import Floats, Indices, Mask, StateValues, sums_by
from smp.errors import listing
from smp.model.error_messages import describe
from smp.model.parts import FAILED, UP
from smp.model.queries import Average, Basic, Query, Rate, Reward, rewards_of
from smp.rounding import EPSILON, MARGIN, TINY
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.excursions import SELDOM, Excursions, excursions_of
from smp.simulation.experiments import LongExperiment, Session
from smp.simulation.jackknife import BATCHES, RULE_OF_THREE, half_width, leave_one_out
from smp.simulation.missed_time import MissedTails, MissedTime
from smp.simulation.models.base import MAY_NOT_BE_STEADY_STATE
from smp.simulation.models.listed import ListedModel, typical_weights
from smp.simulation.models.unlisted import UnlistedModel
from smp.simulation.quantities import DRIFTING, Estimator, Replicated, drift
from smp.statespace.jump_chain import JumpChain, JumpEstimate

_PASSING = 10  # firings in the warm-ups, with none after, which show that a rule has had its day
_ALIKE = 0.5  # the correlation between the halves of runs, past which they have several endings


class TimeAverages(Estimator):
    """Bins: warm-up, two halves, and the way into a closed class. Columns: those of the readout."""

    experiment: LongExperiment

    def __init__(self, session: Session, wanted: Sequence[Average]) -> None:
        self.session, self.wanted = session, wanted
        self.readout = session.sim_model.readout(rewards_of(wanted))
        self._values, self._counters = self.readout.values, self.readout.counters

    def _reduce(self, tally: Tally) -> Floats:
        return np.hstack([tally.time @ self._values.T, tally.counts @ self._counters.T])

    def _seen(self) -> list[Floats]:
        """Time and visits by class, firings by counter, and any further sums."""
        sim_model = self.session.sim_model
        cuts = np.cumsum([sim_model.classes, sim_model.classes, sim_model.counters])
        return np.split(self.experiment.pooled, cuts)

    @staticmethod
    def _pooled(tally: Tally) -> Floats:
        return np.concatenate([*(part[1:3].sum(axis=0) for part in tally[:3]), tally.sums])

    def _detail(self, tally: Tally) -> Floats:
        """The time by state and the firings by counter: in the two halves, and in the whole run."""
        if self.session.sim_model.jumps is None:
            return np.zeros(0)
        both = np.hstack([tally.time, tally.counts])
        return np.array([both[1:3].sum(axis=0), both.sum(axis=0)])

    def probabilities(self) -> Floats:
        time = self._seen()[0]
        return np.asarray(time / time.sum())

    def _drift(self) -> Floats:
        sums = self.experiment.sums
        return drift(sums[:, 1], sums[:, 2], sums[:, 1:3, :2].sum(axis=2))

    def _allowances(self, means: Floats, time: float) -> Floats:
        """By column, from its replicates. That of departures is 0 only if they die out."""
        raise NotImplementedError

    def _lasts(self, is_up: bool) -> bool:
        """Whether the process may stay up, or not up, for ever."""
        raise NotImplementedError

    def _known_limits(self) -> Floats | float:
        """By column, the steady-state value if the graph alone gives it, and otherwise NaN."""
        return np.nan

    def quantities(self) -> dict[Query, Replicated]:
        sums, (averaged, counted) = leave_one_out(self.experiment.sums), self.readout
        totals = sums[:, 1] + sums[:, 2]
        time, visited = totals[:, :2].sum(axis=1), self._seen()[0] > 0
        means = totals / time[:, None]
        allowances = self._allowances(means, time[0]) + self._drift()
        means[:, np.flatnonzero([np.isnan(own[visited]).any() for own in averaged.values()])] = (
            np.nan
        )
        limits = self._known_limits()
        means, allowances = (
            np.where(np.isnan(limits), means, limits),
            np.where(np.isnan(limits), allowances, 0),
        )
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
        """From the jackknife over the batches, with the rule of three for jumps that are rare."""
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
        is_counted = (visits > 0) & (not self.session.used_splitting)  # which weighs its visits
        rare = is_counted * RULE_OF_THREE / np.maximum(visits, RULE_OF_THREE)
        has_choice = np.bincount(jumps.source, minlength=jumps.count) > 1
        with np.errstate(invalid="ignore"):
            allowances = (rare * has_choice)[jumps.source], *(rare * part[0] for part in chain[1:])
            errors = [
                np.nan_to_num(half_width(p) + more, posinf=0) for p, more in zip(chain, allowances)
            ]
        return JumpEstimate(
            jumps, JumpChain(*(p[:1] for p in chain)), JumpChain(*np.atleast_2d(*errors))
        )

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def warnings(self) -> list[str]:
        notes = self._notes() + [DRIFTING] * bool(self._drift().any())
        self.experiment.lengthen = bool(notes)
        return notes


class PlainAverages(TimeAverages):
    """From runs of the process as it is."""

    def __init__(self, session: Session, wanted: Sequence[Average]) -> None:
        super().__init__(session, wanted)
        session.time_per_event()
        job = session.job(codes.AVERAGES, 4, 0)
        self.experiment = LongExperiment(session, job, self._reduce, self._pooled, self._detail)

    def hit_rates(self) -> Floats:
        """For each column, the share of all events that bore on it."""
        raise NotImplementedError

    def _firings(self) -> Floats:
        return self.session.sim_model.firings_by_event(self._seen()[2])

    def _seldom(self, events: Indices, describe: Callable[[int], str]) -> list[str]:
        taken, notes = self._firings()[events + 1], []
        for chosen, words in (
            (taken == 0, "never seen"),
            ((taken > 0) & (taken < SELDOM), f"seen fewer than {SELDOM} times"),
        ):
            if chosen.any():
                names = listing(dict.fromkeys(map(describe, events[chosen].tolist())), 5)
                notes.append(
                    f"{words} in the long run: {names}; what depends on them is bounded rather "
                    "than measured"
                )
        return notes

    def _every_seldom(self) -> list[str]:
        raise NotImplementedError

    def remarks(self) -> list[str]:
        """The seldom transitions, if a quantity's interval is mostly what they might add."""
        found = self.quantities().values()
        is_bound = any(np.any(own.allowance > half_width(own.replicates)) for own in found)
        return self._every_seldom() if is_bound and not self._notes() else []


class ListedAverages(PlainAverages):
    """The graph says what may happen, and so what a run has missed."""

    def __init__(self, session: Session, sim_model: ListedModel, wanted: Sequence[Average]) -> None:
        super().__init__(session, wanted)
        self.sim_model, graph = sim_model, sim_model.graph
        self.recurrent, self.recurs = sim_model.recurrence.label >= 0, sim_model.recurrence.recurs
        moving = np.bincount(graph.source[self.recurs], minlength=graph.size) > 0
        self.missed_time = MissedTime(sim_model, moving, session.time_per_event())
        self.may_recur = self._counters[:, sim_model.counter[self.recurs]].any(axis=1)

    def hit_rates(self) -> Floats:
        _, visits, counts, _ = self._seen()
        differs = self._values != self._values[:, [visits.argmax()]]
        is_possible = np.append(
            differs[:, self.sim_model.graph.owner[self.recurrent]].any(axis=1), self.may_recur
        )
        seen = np.append(differs @ visits, self._counters @ counts) / max(counts.sum(), 1)
        return np.where(is_possible, seen, 1)

    def _longest_stay(self, states: Mask) -> float:
        """Roughly the longest mean stay among these states."""
        chain, graph = self.sim_model.chain, self.sim_model.graph
        means = np.array(
            [
                distribution.mean() if distribution else self.session.time_per_event()
                for distribution in chain.distributions
            ]
            + [np.inf]
        )
        weights = typical_weights(chain, self.session.time_per_event())
        rates = sums_by(graph.source, weights * (graph.clock < 0), graph.size)
        stays = 1 / np.maximum(rates, TINY)
        speeds = 1.0 if chain.speed is None else np.maximum(chain.speed, EPSILON)
        np.minimum.at(
            stays, graph.source, np.where(graph.idle, np.inf, means[graph.clock] / speeds)
        )
        return float(stays[states].max(initial=0))

    def _in_entered_classes(self) -> Mask:
        label, visited = self.sim_model.recurrence.label, self._seen()[0] > 0
        return self.recurrent & np.isin(label, label[visited[self.sim_model.graph.owner]])

    def _share_allowance(self, chosen: Mask) -> float:
        time, visits, *_ = self._seen()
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
        time, values = self._seen()[0], np.nan_to_num(values * 1.0, posinf=0, neginf=0)
        gaps = values - values[time.argmax()]
        seldom = self._share_allowance(gaps != 0) * np.abs(gaps[time > 0]).max()
        never = self._share_allowance(gaps != 0) * np.abs(gaps).max()
        missed = self.missed_time.effect_on_average(values - average, time.sum())
        return float(max(seldom or never, unvisited * np.ptp(values), missed))

    def _allowances(self, means: Floats, time: float) -> Floats:
        # Closed classes that no replication has entered may hold this much.
        has_others = (self.recurrent & ~self._in_entered_classes()).any()
        unvisited = has_others * RULE_OF_THREE / BATCHES / self.experiment.replications
        excursions = self._excursions()
        self.missed_time.update(self._seen()[1], self._seen()[2], usual=excursions.usual)
        # A detour is taken at its worst, since its states may be too many to follow.
        away = min(RULE_OF_THREE * excursions.longest / time, 1.0) * self.missed_time.is_cut
        shares = [
            self._average_allowance(values, mean, unvisited + away)
            for values, mean in zip(self.readout.averaged.values(), means[0])
        ]
        rates = (unvisited + self.missed_time.time / time) * means[0, len(shares) :]
        return np.append(shares, RULE_OF_THREE / time * self.may_recur + rates)

    def _lasts(self, is_up: bool) -> bool:
        # A run may also be stuck where the graph does not show it, and then its time there does.
        final = self.sim_model.sure_to_stall or self.sim_model.recurrence
        may_last = ((self.sim_model.graph.status == UP) == is_up)[final.label >= 0].any()
        is_stuck = self.session.comes_to_rest and self.experiment.sums[:, 2, int(not is_up)].any()
        return bool(may_last or is_stuck)

    def _known_limits(self) -> Floats | float:
        """A sojourn that never ends takes all the time, however few of the runs have met it."""
        if (recurrence := self.sim_model.sure_to_stall) is None:
            return np.nan
        values = self._values[:, self.sim_model.graph.owner[recurrence.label >= 0]]
        may_recur = self._counters[:, self.sim_model.counter[recurrence.recurs]].any(axis=1)
        constants = np.where(np.ptp(values, axis=1) == 0, values[:, 0], np.nan)
        return np.append(constants, np.where(may_recur, np.nan, 0))

    def _excursions(self) -> Excursions:
        graph, visits = self.sim_model.graph, self._seen()[1]
        visits, taken = visits[graph.owner], self._firings()[graph.event + 1]
        is_often = self.recurs & (np.minimum(taken, visits[graph.source]) >= SELDOM)
        rates, label = self.missed_time.rates * self.recurs, self.sim_model.recurrence.label
        return excursions_of(graph, rates, label, is_often, visits)

    def _every_seldom(self) -> list[str]:
        events = np.unique(self.sim_model.graph.event[self.recurs])
        return self._seldom(events[events >= 0], partial(describe, self.sim_model.model))

    def _notes(self) -> list[str]:
        graph = self.sim_model.graph
        passing = np.setdiff1d(graph.event[graph.event >= 0], graph.event[self.recurs])
        is_early = self._firings()[passing + 1].any()
        notes = self._every_seldom() if len(self._excursions().unbounded) else []
        return notes + [MAY_NOT_BE_STEADY_STATE] * bool(is_early)


class UnlistedAverages(PlainAverages):
    """With no graph, whatever has not been seen is taken to be possible."""

    def __init__(
        self, session: Session, sim_model: UnlistedModel, wanted: Sequence[Average]
    ) -> None:
        super().__init__(session, wanted)
        self.sim_model, self.missed_time = sim_model, MissedTails(sim_model)
        self.may_change = len({status == UP for status in sim_model.final_statuses}) > 1
        events = sim_model.counter_events - 1
        recurring = np.isin(events, sim_model.recurring_events())
        self.may_recur = np.asarray(self._counters[:, recurring].any(axis=1))
        self.may_recur[:2] &= [
            self.may_change and FAILED in sim_model.final_statuses,
            self.may_change,
        ]

    @staticmethod
    def _pooled(tally: Tally) -> Floats:
        """The further sums are the firings before the long run."""
        return np.append(TimeAverages._pooled(tally), tally.counts[[0, 3]].sum(axis=0))

    def _stays(self) -> Floats:
        """For each value that is averaged, the stays in which it was 0 or else not, if fewer."""
        time, visits = (self._values @ part for part in self._seen()[:2])
        # A value that is neither 0 nor 1 is seen in every stay.
        is_share = np.abs(time) <= time[:2].sum() * (1 + MARGIN)
        return np.where(is_share, np.minimum(visits, visits[:2].sum() - visits), visits)

    @property
    def _is_at_rest(self) -> bool:
        return self.session.comes_to_rest and not self._seen()[2].any()

    def hit_rates(self) -> Floats:
        counts, shares = self._seen()[2], len(self._values)
        is_possible = np.array([self.may_change] * 2 + [True] * (shares - 2) + [*self.may_recur])
        seen = np.append(self._stays(), self._counters @ counts) / max(counts.sum(), 1)
        return np.where(is_possible & (not self._is_at_rest), seen, 1)

    def _allowances(self, means: Floats, time: float) -> Floats:
        shares, rates = np.split(np.abs(means[0]), [len(self._values)])
        if self._is_at_rest:
            others = (
                self.sim_model.is_multichain
                * RULE_OF_THREE
                / BATCHES
                / self.experiment.replications
            )
            return np.append(others * np.maximum(shares, 1), 0 * rates)
        self.missed_time.update(*self._seen()[1:3])
        stays, lengths = self._stays(), self.sim_model.distributions.means
        longest = max([self.session.time_per_event(), *lengths[lengths < np.inf]])
        seldom = np.where(shares <= 1, np.minimum(shares, 1 - shares), shares) / np.maximum(
            stays, 1
        )
        missed, in_lives = self.missed_time.time / time, self.missed_time.in_lives / time
        excursions = [
            self.sim_model.excursion_after(event) for event in self._seldom_events().tolist()
        ]
        away = RULE_OF_THREE * max((own for own in excursions if own < np.inf), default=0) / time
        widths = RULE_OF_THREE * np.where(stays > 0, seldom, min(longest / time, 1 / RULE_OF_THREE))
        widths += ((missed - in_lives) / self.sim_model.size + away) * np.maximum(shares, 1)
        # While a unit lives on, the system is about as it is whenever that unit works.
        widths += in_lives * np.where(shares <= 1, np.minimum(shares, 1 - shares), shares)
        widths[:2] *= self.may_change
        return np.append(
            widths, (RULE_OF_THREE / time + missed * rates / self.sim_model.size) * self.may_recur
        )

    def _lasts(self, is_up: bool) -> bool:
        return bool(self._seen()[0][0 if is_up else 1])

    def _seldom_events(self) -> Indices:
        late, early = (self.session.sim_model.firings_by_event(own)[1:] for own in self._seen()[2:])
        is_seldom = (late < SELDOM) & ~((early >= _PASSING) & (late == 0))
        return np.intersect1d(self.sim_model.recurring_events(), np.flatnonzero(is_seldom))

    def _every_seldom(self) -> list[str]:
        return (
            [] if self._is_at_rest else self._seldom(self._seldom_events(), self.sim_model.describe)
        )

    def _notes(self) -> list[str]:
        if self._is_at_rest:
            return []
        is_short = bool(self.experiment.length < self.sim_model.settling_time)
        excursions = map(self.sim_model.excursion_after, self._seldom_events().tolist())
        notes = self._every_seldom() if np.inf in excursions else []
        short = "the runs are short beside the longest lives, so they may not show the long run"
        return notes + [short] * is_short

    def warnings(self) -> list[str]:
        """Longer runs forget their start, and serve best unless each has a fate of its own."""
        notes, halves = super().warnings(), self.experiment.sums[:, 1:3]
        first, second = np.moveaxis(halves - halves.mean(axis=0), 1, 0)
        alike = 2 * (first * second).sum(axis=0) > _ALIKE * (first**2 + second**2).sum(axis=0)
        self.experiment.lengthen |= not (alike.any() or self.session.comes_to_rest)
        return notes


def plain_averages(session: Session, wanted: Sequence[Average]) -> PlainAverages:
    sim_model = session.sim_model
    if isinstance(sim_model, ListedModel):
        return ListedAverages(session, sim_model, wanted)
    assert isinstance(sim_model, UnlistedModel)
    return UnlistedAverages(session, sim_model, wanted)
