"""A guide for the branching loop, learnt from pilot runs.

A state's level is what the rare quantities would accrue from it over a *horizon*, beside what they
would from the start; so about one branch gets there for each horizon that the trunk lasts. The
rates of the picture are the flows that the pilots measured, over the time spent in each state. That
Markov chain has the real process's flows, so each level gets its share of branches whatever the
distributions are.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Mask, sums_by
from smp.model.parts import FAILED
from smp.rounding import HUGE, MARGIN, TINY
from smp.simulation.codes import Guide
from smp.simulation.jackknife import UNSEEN
from smp.simulation.rare.approximation import Picture

_ENOUGH_STAYS = 8  # in a state, for its own rates to be used
_SLACK = 1.5  # by which a state must beat the start before anything branches
_MEMORY = 0.5  # the weight of earlier pilots


class Lessons(NamedTuple):
    """What runs saw of the picture. All but `stays` are weighted."""

    time: Floats
    stays: Floats
    ends: Floats
    flow: Floats  # by move

    @staticmethod
    def of(picture: Picture, sums: Floats) -> Lessons:
        own = sums[len(sums) - 3 * picture.size - len(picture.rates) :]
        return Lessons(*np.split(own, picture.size * np.arange(1, 4)))


class Guidance:
    """For the `columns` of a picture's quantities. Runs may end at the first failure."""

    def __init__(self, picture: Picture, columns: list[int], ends_at_failure: bool) -> None:
        self.is_open = (picture.status[picture.source] != FAILED) | (not ends_at_failure)
        self.picture = picture = replace(picture, rates=picture.rates * self.is_open)
        self.columns, self.rates, self.horizon = columns, picture.rates, 1.0
        self.stays, self.ending = np.zeros((2, picture.size))
        self.measured = np.zeros(len(self.rates))

    def learn(self, lessons: Lessons) -> None:
        picture = self.picture
        briefest = (
            MARGIN
            * picture.outflow(lessons.flow)
            / np.maximum(picture.outflow(picture.rates), TINY)
        )
        time = np.maximum(lessons.time, np.maximum(briefest, TINY))
        self.stays = _MEMORY * self.stays + lessons.stays
        share = lessons.stays / np.maximum(self.stays, TINY)
        flow = lessons.flow / time[picture.source]
        self.measured = self.measured + share[picture.source] * (flow - self.measured)
        self.ending = self.ending + share * (lessons.ends / time - self.ending)
        is_known = (self.stays >= _ENOUGH_STAYS)[picture.source]
        # Elsewhere a rate is as far from its first guess as those of its kind were found to be.
        told = is_known & (self.measured > 0) & (picture.rates > 0)
        kinds = picture.events + 1
        ratios = np.log(self.measured[told]) - np.log(picture.rates[told])
        counts = np.bincount(kinds[told], minlength=kinds.max() + 1)
        factors = np.exp(sums_by(kinds[told], ratios, len(counts)) / np.maximum(counts, 1))
        guesses = picture.rates * factors[kinds]
        bounds = UNSEEN * picture.outflow(self.measured) / np.maximum(self.stays, 1)
        unseen = np.minimum(guesses, np.where(bounds > 0, bounds, np.inf)[picture.source])
        self.rates = np.where(is_known, np.where(self.measured > 0, self.measured, unseen), guesses)

    @property
    def unseen(self) -> Mask:
        """The moves that have had many chances and never happened."""
        is_known = (self.stays >= _ENOUGH_STAYS)[self.picture.source]
        return np.asarray(is_known & (self.measured == 0) & (self.rates > 0))

    def worth(self, rates: Floats, loss: Floats | float) -> Floats:
        """(place, column): what accrues until the loss. The last column counts events."""
        picture = self.picture
        income = np.column_stack([picture.income(rates)[:, self.columns], picture.outflow(rates)])
        return picture.resolvent(rates, loss).totals(income)

    def pace_over(self, horizon: float) -> Floats:
        """Each column's mean rate of accrual from the start, and that of events."""
        return np.asarray(self.picture.initial @ self.worth(self.rates, 1 / horizon) / horizon)

    def guide(self, ends_there: bool) -> Guide:
        """If the runs end at the horizon, then where they do so has been measured too."""
        picture = self.picture
        loss = np.maximum(
            self.ending * ends_there * (self.stays >= _ENOUGH_STAYS), 1 / self.horizon
        )
        worth = self.worth(self.rates, loss)[:, :-1]
        usual = _SLACK * picture.initial @ worth
        scales = np.where(usual > TINY, 1 / np.maximum(usual, TINY), 0)
        impulses = np.column_stack([0 * picture.averaged[picture.source], picture.counted])
        onward = worth[np.where(picture.leaks, picture.source, picture.target)]
        with np.errstate(over="ignore"):
            levels, gains = (
                (own * scales).max(axis=1, initial=1).clip(max=HUGE)
                for own in (worth, onward + impulses[:, self.columns])
            )
        return Guide(picture.keys, levels, picture.first, gains)

    def doubt_from_unseen(self) -> Floats:
        """By column, the relative change if the unseen moves were as likely as they could be."""
        if not self.unseen.any():
            return np.zeros(len(self.columns))
        most, least = (
            (self.picture.initial @ self.worth(rates, 1 / self.horizon))[:-1]
            for rates in (self.rates, self.rates * ~self.unseen)
        )
        with np.errstate(all="ignore"):
            return np.where(most > 0, np.abs(most - least) / least, 0)

    def share_outside(self) -> float:
        """The flow out of the picture, beside that to the rarest of what is counted in it."""
        picture = self.picture
        if not picture.is_cut:
            return 0.0
        flows = picture.resolvent(self.rates, 1 / self.horizon).times(picture.initial)
        flows = flows[picture.source] * self.rates
        is_alive = picture.status[picture.source] != FAILED
        return float(
            flows[picture.leaks & is_alive].sum() / max(flows @ picture.counted[:, 0], TINY)
        )
