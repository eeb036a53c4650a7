"""What a fit's plot shows: the log's own estimate of each distribution, beside the fitted one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from smp.arrays import Floats, Indices, sums_by
from smp.distributions.text import clocks_read
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.fitting.events import Events
from smp.fitting.hazards import on_atoms
from smp.fitting.inspections import Inspections
from smp.fitting.measure_intervals import Z
from smp.fitting.sojourns import CENSORED
from smp.fitting.transitions import Timer
from smp.model.model import ages_read
from smp.results.fit import Panel, Series

_POINTS, _MOST_STEPS = 200, 2000  # of a fitted curve, and of the log's
_MOST_BINS, _LEAST_IN_BIN = 10, 30
_RESCALED = "cumulative hazard"


def kaplan_meier(entry: Floats, end: Floats, fired: Floats) -> tuple[Floats, Floats, Floats]:
    """Ages, survival and its 95% band. A run is at risk only from its age at entry.

    Kaplan and Meier, JASA 53, 1958; the band is Greenwood's, on the log-log scale.
    """
    ages, which = np.unique(end[fired > 0], return_inverse=True)
    deaths = sums_by(which, fired[fired > 0])
    entered = np.searchsorted(np.sort(np.where(entry < end, entry, np.nextafter(end, -1))), ages)
    at_risk = entered - np.searchsorted(np.sort(end), ages)
    with np.errstate(all="ignore"):
        survival = np.cumprod(1 - deaths / at_risk)
        spread = np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths)))) / -np.log(survival)
        band = survival ** np.exp(Z * np.outer([1, -1], spread))
    return ages, survival, band


def _panel(
    title: str,
    axis: str,
    entry: Floats,
    end: Floats,
    fired: Floats,
    distribution: Callable[[Floats], Floats],
) -> Panel:
    """Where no run begins new, the log's curve starts from the fitted one at the least age."""
    ages, survival, band = kaplan_meier(entry, end, fired)
    kept = np.unique(np.linspace(0, len(ages) - 1, min(len(ages), _MOST_STEPS)).astype(int))
    steps = np.hstack([entry.min(), ages[kept], end.max()])
    heights = np.hstack([np.ones((3, 1)), np.vstack([survival, band])[:, kept]])
    heights = np.hstack([heights, heights[:, -1:]]) * distribution(steps[:1]) ** bool(entry.min())
    grid = np.linspace(0, end.max(), _POINTS)
    series = Series("", steps, heights[0], heights[1:], grid, distribution(grid))
    return Panel(f"{title}: {fired.sum():,.0f} of {len(end):,} ended", axis, "survival", [series])


def _unit_distribution(hazards: Floats) -> Floats:
    return np.exp(-hazards)


class _Survivals:
    def __init__(self, events: Events, scope: Scope) -> None:
        self.events, self.scope, self.transitions = events, scope, events.transitions
        self.taken: dict[int, list[tuple[Indices, Floats]]] = defaultdict(list)
        for (state, move), own in events.endings.items():
            logs = events.ways(state, move, scope)
            for place, share in zip(move, np.exp(logs - np.logaddexp.reduce(logs))):
                self.taken[place].append((own, share))

    def fired(self, places: list[int]) -> Floats:
        """By stay. Where the log leaves the cause open, each takes its share."""
        fired = np.zeros(self.events.replay.count)
        for own, share in (pair for place in places for pair in self.taken[place]):
            fired[own] += share
        return fired

    def _of_timer(self, timer: Timer) -> Panel:
        replay, runs, scope = self.events.replay, self.events.runs[timer], self.scope
        places = [place for place in list(self.taken) if self.transitions.timer(place) == timer]
        distribution, fired = (
            replay.distribution(timer, runs.last, scope),
            self.fired(places)[runs.last],
        )
        slack = replay.stays.slack
        entry = on_atoms(distribution, replay.age(timer, runs.first, scope, on_entry=True), slack)
        end = on_atoms(distribution, replay.age(timer, runs.last, scope), slack)
        title = timer.clock or self._ends(timer.transition)
        if not clocks_read(timer.distribution):
            return _panel(title, "age", entry, end, fired, distribution.survival)
        entry, end = distribution.cumulative_hazard(entry), distribution.cumulative_hazard(end)
        return _panel(title, _RESCALED, entry, end, fired, _unit_distribution)

    def _ends(self, place: int) -> str:
        return f"{self.transitions.all[place].source} → {self.transitions.all[place].target}"

    def _stays_at(self, place: int) -> Indices:
        return self.events.stays.by_state[
            self.transitions.number[self.transitions.all[place].source]
        ]

    def _of_rate(self, text: str, places: list[int]) -> Panel:
        """Transitions with the same rate share a panel."""
        own = [self._stays_at(place) for place in places]
        fired = np.concatenate([self.fired([place])[its] for place, its in zip(places, own)])
        title = (
            self._ends(places[0])
            if len(places) == 1
            else f"rate {self.transitions.all[places[0]].rate}"
        )
        if ages_read(text):
            end = np.concatenate([self.events.hazard_spent(k, self.scope) for k in places])
            return _panel(title, _RESCALED, 0 * end, end, fired, _unit_distribution)
        end, rate = (
            self.events.stays.length[np.concatenate(own)],
            evaluation.number(text, self.scope),
        )
        return _panel(title, "time in the state", 0 * end, end, fired, lambda t: np.exp(-rate * t))

    def _of_holding(self, state: int) -> Panel:
        events, own = self.events, self.events.stays.by_state[state]
        replay, scope = events.replay, self.scope
        parts = [
            (
                replay.value(events.weight_of(place), own, scope, True),
                replay.distribution(timer, own, scope),
            )
            for place in self.transitions.leaving[state]
            if (timer := self.transitions.timer(place))
        ]

        def survival(times: Floats) -> Floats:
            return np.asarray(
                sum(share * distribution.survival(times) for share, distribution in parts)
            )

        end, title = events.stays.length[own], f"stay in {self.transitions.states[state]}"
        fired = 1.0 * (events.stays.move[own] != CENSORED)
        varies = any(np.ndim(share) for share, _ in parts)
        if varies or any(
            clocks_read(timer.distribution) for timer in self.transitions.timers(state)
        ):
            return _panel(
                title, _RESCALED, 0 * end, -np.log(survival(end)), fired, _unit_distribution
            )
        return _panel(title, "time in the state", 0 * end, end, fired, survival)

    def __iter__(self) -> Iterator[Panel]:
        events, transitions, rates = self.events, self.transitions, defaultdict(list)
        yield from map(self._of_timer, events.runs)
        for place in events.rates:
            rates[events.weight_of(place)].append(place)
        yield from (self._of_rate(text, places) for text, places in rates.items())
        for state in filter(transitions.is_kernel, events.stays.by_state):
            if not all(timer.is_fixed for timer in transitions.timers(state)):
                yield self._of_holding(state)
        for unseen in events.unseen:
            timer, share = (
                transitions.timer(unseen.loops[0]),
                events.staying_share(unseen, self.scope),
            )
            source = transitions.all[unseen.loops[0]].source
            its = [
                k
                for k in transitions.leaving[transitions.number[source]]
                if transitions.timer(k) == timer
            ]
            left = self.fired([place for place in its if place not in unseen.loops])[unseen.stays]
            end = unseen.counts + self.fired(its)[unseen.stays]
            if timer and share < 1 and end.any():
                distribution = np.vectorize(lambda count, share=share: share ** np.floor(count))
                yield _panel(
                    f"stay in {source}",
                    f"firings of {timer.name}",
                    0 * end,
                    end,
                    left,
                    distribution,
                )


def survival_panels(events: Events, scope: Scope) -> list[Panel]:
    with np.errstate(all="ignore"):
        return list(_Survivals(events, scope))


def inspection_panels(seen: Inspections, scope: Scope) -> list[Panel]:
    """From each state, the share of next visits that found each state, by the gap between them."""
    names, panels = [seen.transitions.states[state] for state in seen.kept.tolist()], []
    for source in np.unique(seen.source).tolist():
        own = np.flatnonzero(seen.source == source)
        gaps, targets = seen.gaps[own], seen.target[own]
        levels = np.linspace(0, 1, np.clip(len(own) // _LEAST_IN_BIN, 1, _MOST_BINS) + 1)
        which = np.searchsorted(np.quantile(gaps, levels[1:-1]), gaps)
        which = np.unique(which, return_inverse=True)[1]
        counts, grid = np.bincount(which), np.linspace(0, gaps.max(), _POINTS)
        grid = np.unique(np.round(grid)) if seen.is_stepped else grid
        fitted, series = seen.matrices(scope, grid)[:, source], []
        for target in np.unique(targets).tolist():
            share = sums_by(which, targets == target) / counts
            # Wilson's interval.
            half = Z * np.sqrt(share * (1 - share) * counts + Z**2 / 4)
            band = (share * counts + Z**2 / 2 + np.outer([-1, 1], half)) / (counts + Z**2)
            middles = sums_by(which, gaps) / counts
            series.append(Series(names[target], middles, share, band, grid, fitted[:, target]))
        axis = "steps to the next visit" if seen.is_stepped else "time to the next visit"
        panels.append(Panel(f"from {names[source]}: {len(own):,} visits", axis, "share", series))
    return panels
