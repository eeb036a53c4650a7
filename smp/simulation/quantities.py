"""Long-run quantities from experiments: each as jackknife replicates, and an allowance.

The *allowance* widens an interval for what the spread between groups cannot show: an event seen
seldom or never, or a drift that has not died out.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Mask, StateValues, sums_by
from smp.errors import listing
from smp.laws.base import Law
from smp.laws.families.deterministic import Deterministic
from smp.linalg.connectivity import reachable
from smp.model.faults import describe
from smp.model.parts import FAILED, UP
from smp.rounding import EPSILON, MARGIN, TINY
from smp.simulation import codes
from smp.simulation.codes import Tally
from smp.simulation.experiments import Experiment, LongExperiment, Session
from smp.simulation.jackknife import GROUPS, STUDENT, UNSEEN, half_width, leave_one_out
from smp.simulation.simulator import firings_by_event
from smp.simulation.unseen import Unseen, typical_weights
from smp.statespace.measures import Interval, Quantity
from smp.statespace.questions import outputs_of

_SELDOM = 200  # an arrow taken fewer times than this may not have shown its effect


class Replicated(NamedTuple):
    replicates: Floats
    allowance: Floats | float = 0.0


class Source:
    """An experiment and the quantities that it measures."""

    experiment: Experiment | None = None

    def quantities(self) -> dict[Quantity, Replicated]:
        raise NotImplementedError

    def doubts(self) -> list[str]:
        """Reasons to go on whatever the intervals say, which become warnings if the budget ends."""
        return []


def proportion(sums: Floats, trials: Floats, certain: bool = False) -> Replicated:
    """A share of successes. Its allowance covers the cases of very few successes or failures."""
    with np.errstate(all="ignore"):
        return Replicated(sums / trials, 0.0 if certain else UNSEEN / trials[0])


class Averages(Source):
    """Time averages and frequencies. Bins: warm-up, two halves, and the way into a closed class."""

    def __init__(self, session: Session, wanted: Sequence[Quantity]) -> None:
        self.session, self.wanted = session, wanted
        simulator = session.simulator
        graph = simulator.graph
        self.averaged, self.counted, _ = outputs_of(simulator.chain, wanted)
        values = np.nan_to_num(np.array(list(self.averaged.values()), float))
        counters = simulator.counters_of(self.counted.values())

        def reduce(tally: Tally) -> Floats:
            return np.hstack([tally.time @ values.T, tally.counts @ counters.T])

        def pooled(tally: Tally) -> Floats:
            return np.concatenate([part[1:3].sum(axis=0) for part in tally[:3]])

        session.time_per_event()
        self.experiment: LongExperiment = LongExperiment(
            session, session.job(codes.AVERAGES, 4, 0), reduce, pooled
        )
        self.recurrent = simulator.label >= 0
        moving = np.bincount(graph.source, minlength=graph.size) > 0
        self.unseen = Unseen(simulator, self.recurrent & moving, session.time_per_event())

    def _seen(self) -> list[Floats]:
        """Time and visits by state, and firings by counter."""
        count = self.session.simulator.graph.space.count
        return np.split(self.experiment.pooled, [count, 2 * count])

    def probabilities(self) -> Floats:
        time = self._seen()[0]
        return np.asarray(time / time.sum())

    def _drift(self) -> Floats:
        """For each column, the gap between the two halves where chance cannot explain it."""
        sums = self.experiment.sums
        gaps = (
            leave_one_out(sums[:, 2] - sums[:, 1])
            / leave_one_out(sums[:, 1, :2].sum(axis=1))[:, None]
        )
        scale = np.abs(sums[:, 1].sum(axis=0)) / sums[:, 1, :2].sum()
        return np.where(
            np.abs(gaps[0]) > 3.3 / STUDENT * half_width(gaps) + MARGIN * scale, np.abs(gaps[0]), 0
        )

    def _longest_stay(self, states: Mask) -> float:
        """Roughly the longest mean stay among these states."""
        chain, graph = self.session.simulator.chain, self.session.simulator.graph
        means = np.array(
            [law.mean() if law else self.session.time_per_event() for law in chain.laws] + [np.inf]
        )
        weights = typical_weights(chain, self.session.time_per_event())
        rates = sums_by(graph.source, weights * (graph.clock < 0), graph.size)
        stays = 1 / np.maximum(rates, TINY)
        speeds = 1.0 if chain.speed is None else np.maximum(chain.speed, EPSILON)
        np.minimum.at(
            stays, graph.source, np.where(graph.idle, np.inf, means[graph.clock] / speeds)
        )
        return float(stays[states].max(initial=0))

    def _share_allowance(self, chosen: Mask) -> float:
        time, visits, _ = self._seen()
        owner, sizes = self.session.simulator.graph.owner, []
        for side in (chosen, ~chosen):
            possible = self.recurrent & side[owner]
            if not possible.any():
                return 0.0
            if not time[side].any():
                return min(1.0, UNSEEN * self._longest_stay(possible) / time.sum())
            stays = visits[side].sum() + GROUPS * self.experiment.replications
            sizes.append(UNSEEN * time[side].sum() / time.sum() / stays)
        return float(min(sizes))

    def _average_allowance(self, values: StateValues, average: float, unvisited: float) -> float:
        time, values = self._seen()[0], np.nan_to_num(values * 1.0, posinf=0, neginf=0)
        gaps = values - values[time.argmax()]
        seldom = self._share_allowance(gaps != 0) * np.abs(gaps[time > 0]).max()
        never = self._share_allowance(gaps != 0) * np.abs(gaps).max()
        missed = self.unseen.pull(values - average, time.sum())
        return float(max(seldom or never, unvisited * np.ptp(values), missed))

    def quantities(self) -> dict[Quantity, Replicated]:
        sums, graph = leave_one_out(self.experiment.sums), self.session.simulator.graph
        totals, drift = sums[:, 1] + sums[:, 2], self._drift()
        time, found = totals[:, :2].sum(axis=1), {}
        # Closed classes that no replication has entered may hold this much.
        label, visited = self.session.simulator.label, self._seen()[0] > 0
        missed = len(np.unique(label[self.recurrent & visited[graph.owner]])) <= label.max()
        unvisited = missed * UNSEEN / GROUPS / self.experiment.replications
        self.unseen.update(*self._seen()[1:])
        for column, (key, members) in enumerate([*self.averaged.items(), *self.counted.items()]):
            value = totals[:, column] / time
            if key in self.counted:
                allowance = (
                    UNSEEN / time[0] * self.recurrent[graph.source[members]].any()
                    + (unvisited + self.unseen.time / time[0]) * value[0]
                )
            else:
                allowance = self._average_allowance(members, value[0], unvisited)
                value = value + (np.nan if np.isnan(members[visited]).any() else 0)
            found[key] = Replicated(value, allowance + drift[column])
        departures = found.pop("departures")
        for column, name in enumerate(("mean_up_time", "mean_down_time")):
            share = found[("availability", "unavailability")[column]]
            with np.errstate(all="ignore"):
                if departures.allowance:
                    value = share.replicates / departures.replicates
                    doubt = (
                        share.allowance + value[0] * departures.allowance
                    ) / departures.replicates[0]
                    found[name] = Replicated(value, doubt if np.isfinite(doubt) else np.inf)
                else:
                    # No departures go on for ever, so the ratio is that of the totals before then.
                    passing = sums[:, 3, column] / sums[:, 3, len(self.averaged) + 1]
                    lasting = ((graph.status == UP) == (column == 0))[self.recurrent].any()
                    found[name] = Replicated(np.where(lasting, np.inf, passing), 0.0)
        return {key: found[key] for key in self.wanted}

    def doubts(self) -> list[str]:
        simulator, counts, notes = self.session.simulator, self._seen()[2], []
        graph = simulator.graph
        events = np.unique(graph.event[self.recurrent[graph.source] & (graph.event >= 0)])
        taken = firings_by_event(counts)[events + 1]
        for chosen, words in (
            (taken == 0, "never seen"),
            ((taken > 0) & (taken < _SELDOM), f"seen fewer than {_SELDOM} times"),
        ):
            if chosen.any():
                names = listing(
                    (describe(graph.space.model, event) for event in events[chosen].tolist()), 5
                )
                notes.append(
                    f"{words} in the long run: {names}; what depends on them is bounded rather "
                    "than measured"
                )
        if self._drift().any():
            notes.append(
                "the averages were still drifting at the end of the run, and the intervals are "
                "widened for it"
            )
        self.experiment.lengthen = bool(notes)
        return notes


def _pooled(tally: Tally) -> Floats:
    return np.concatenate([tally.sums[5:], tally.visits[0], tally.counts[0]])


def _pace(session: Session) -> float:
    """A time scale for clocks whose mean is not known beforehand, without a run to find one."""
    means = [float(law.mean()) for law in session.simulator.chain.laws if law]
    return min((mean for mean in means if 0 < mean < np.inf), default=1.0)


class Failures(Source):
    """Runs to the first failure. Sums: failed, safe, cut short, time, squared time, histogram."""

    def __init__(self, session: Session, bins: int = 0) -> None:
        simulator = session.simulator
        graph, alive = simulator.graph, simulator.graph.status != FAILED
        before = reachable(
            graph.size,
            graph.source[alive[graph.source]],
            graph.target[alive[graph.source]],
            graph.starts,
        )
        self.may_escape = bool((before & ~simulator.can_fail).any())
        if simulator.can_fail[graph.starts].any():
            # The histogram is centred on the model's own time scale.
            scale = 256 * session.time_per_event() if bins else 1.0
            job = session.job(codes.FAILURES, 1, 5 + bins)._replace(length=scale)
            self.experiment = Experiment(session, job, lambda tally: tally.sums[:5], _pooled)
            self._cuts = [bins, bins + graph.space.count]
            self.unseen = Unseen(simulator, before & alive & simulator.can_fail, _pace(session))

    @property
    def histogram(self) -> Floats:
        assert self.experiment is not None
        return np.split(self.experiment.pooled, self._cuts)[0]

    def quantities(self) -> dict[Quantity, Replicated]:
        endless = np.full(GROUPS + 1, np.inf)
        if self.experiment is None:
            return {"mtsf": Replicated(endless)}
        failed, safe, cut_short, time, _ = leave_one_out(self.experiment.sums).T
        if safe[0] or self.may_escape:
            return {"mtsf": Replicated(endless, 0.0 if safe[0] else np.inf)}
        if not failed[0]:
            return {"mtsf": Replicated(np.full(GROUPS + 1, time[0] / UNSEEN), np.inf)}
        self.unseen.update(*np.split(self.experiment.pooled, self._cuts)[1:])
        missed = time[0] / failed[0] * UNSEEN + self.unseen.time
        if cut_short[0]:  # such a run might have gone on for any time
            missed = np.inf
        with np.errstate(divide="ignore"):
            return {"mtsf": Replicated(time / failed, missed / failed[0])}

    def doubts(self) -> list[str]:
        if self.experiment is None or self.experiment.sums[:, 1].any():
            return []
        failed, _, cut_short, *_ = self.experiment.sums.sum(axis=0)
        if self.may_escape:
            return [
                "the graph has a way to avoid failure for ever, so mtsf is given as inf, but no "
                "run took it"
            ]
        if not failed:
            return ["a failure was never seen, so mtsf is only a 95% lower bound"]
        return [
            f"{cut_short:.0f} runs to failure were cut short, so mtsf is only a lower bound"
        ] * bool(cut_short)


class Intervals(Source):
    """Intervals tried on a copy of the run. Sums: stayed up, tried."""

    def __init__(self, session: Session, call: Quantity, interval: Interval, variant: int) -> None:
        self.call, graph = call, session.simulator.graph
        self.certain = len(set((graph.status == UP)[session.simulator.entered].tolist())) == 1
        if interval.start is None:
            gap = max(interval.length / 4, 2 * session.time_per_event())
            job = session.job(codes.LATE_INTERVALS, 4, 2, np.array([interval.length, gap]), variant)
            self.experiment = LongExperiment(session, job, lambda tally: tally.sums)
        else:
            start = (
                interval.start
                if isinstance(interval.start, Law)
                else Deterministic(shift=interval.start)
            )
            job = session.job(codes.INTERVALS, 1, 2, start, variant)._replace(
                length=interval.length
            )
            self.experiment = Experiment(session, job, lambda tally: tally.sums)

    @staticmethod
    def each_of(session: Session, intervals: dict[Quantity, Interval]) -> list[Intervals]:
        return [Intervals(session, *pair, n) for n, pair in enumerate(intervals.items(), 1)]

    def quantities(self) -> dict[Quantity, Replicated]:
        assert self.experiment is not None
        stayed, tried = leave_one_out(self.experiment.sums).T
        found = proportion(stayed, tried, self.certain)
        return {self.call: found._replace(allowance=1.0) if self.experiment.cut_short else found}


def doubts_of(sources: Iterable[Source]) -> list[str]:
    return [doubt for source in sources for doubt in source.doubts()]
