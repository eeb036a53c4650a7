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
from smp.simulation.codes import ImportanceFunction
from smp.simulation.jackknife import RULE_OF_THREE
from smp.simulation.rare.approximation import ApproximateChain

_ENOUGH_STAYS = 8  # in a state, for its own rates to be used
_SLACK = 1.5  # by which a state must beat the start before anything branches
_MEMORY = 0.5  # the weight of earlier pilots


class Observations(NamedTuple):
    """What runs saw of the picture. All but `stays` are weighted."""

    time: Floats
    stays: Floats
    ends: Floats
    flow: Floats  # by move

    @staticmethod
    def of(approx: ApproximateChain, sums: Floats) -> Observations:
        own = sums[len(sums) - 3 * approx.size - len(approx.rates) :]
        return Observations(*np.split(own, approx.size * np.arange(1, 4)))


class ImportanceLearner:
    """For the `columns` of a picture's quantities. Runs may end at the first failure."""

    def __init__(self, approx: ApproximateChain, columns: list[int], ends_at_failure: bool) -> None:
        self.is_open = (approx.status[approx.source] != FAILED) | (not ends_at_failure)
        self.approx = approx = replace(approx, rates=approx.rates * self.is_open)
        self.columns, self.rates, self.horizon = columns, approx.rates, 1.0
        self.stays, self.ending = np.zeros((2, approx.size))
        self.measured = np.zeros(len(self.rates))

    def learn(self, observed: Observations) -> None:
        approx = self.approx
        briefest = (
            MARGIN * approx.outflow(observed.flow) / np.maximum(approx.outflow(approx.rates), TINY)
        )
        time = np.maximum(observed.time, np.maximum(briefest, TINY))
        self.stays = _MEMORY * self.stays + observed.stays
        share = observed.stays / np.maximum(self.stays, TINY)
        flow = observed.flow / time[approx.source]
        self.measured = self.measured + share[approx.source] * (flow - self.measured)
        self.ending = self.ending + share * (observed.ends / time - self.ending)
        is_known = (self.stays >= _ENOUGH_STAYS)[approx.source]
        # Elsewhere a rate is as far from its first guess as those of its kind were found to be.
        told = is_known & (self.measured > 0) & (approx.rates > 0)
        kinds = approx.events + 1
        ratios = np.log(self.measured[told]) - np.log(approx.rates[told])
        counts = np.bincount(kinds[told], minlength=kinds.max() + 1)
        factors = np.exp(sums_by(kinds[told], ratios, len(counts)) / np.maximum(counts, 1))
        guesses = approx.rates * factors[kinds]
        bounds = RULE_OF_THREE * approx.outflow(self.measured) / np.maximum(self.stays, 1)
        unseen = np.minimum(guesses, np.where(bounds > 0, bounds, np.inf)[approx.source])
        self.rates = np.where(is_known, np.where(self.measured > 0, self.measured, unseen), guesses)

    @property
    def unseen(self) -> Mask:
        """The moves that have had many chances and never happened."""
        is_known = (self.stays >= _ENOUGH_STAYS)[self.approx.source]
        return np.asarray(is_known & (self.measured == 0) & (self.rates > 0))

    def worth(self, rates: Floats, loss: Floats | float) -> Floats:
        """(place, column): what accrues until the loss. The last column counts events."""
        approx = self.approx
        income = np.column_stack([approx.income(rates)[:, self.columns], approx.outflow(rates)])
        return approx.resolvent(rates, loss).totals(income)

    def pace_over(self, horizon: float) -> Floats:
        """Each column's mean rate of accrual from the start, and that of events."""
        return np.asarray(self.approx.initial @ self.worth(self.rates, 1 / horizon) / horizon)

    def importance(self, ends_there: bool) -> ImportanceFunction:
        """If the runs end at the horizon, then where they do so has been measured too."""
        approx = self.approx
        loss = np.maximum(
            self.ending * ends_there * (self.stays >= _ENOUGH_STAYS), 1 / self.horizon
        )
        worth = self.worth(self.rates, loss)[:, :-1]
        usual = _SLACK * approx.initial @ worth
        scales = np.where(usual > TINY, 1 / np.maximum(usual, TINY), 0)
        impulses = np.column_stack([0 * approx.averaged[approx.source], approx.counted])
        onward = worth[np.where(approx.leaks, approx.source, approx.target)]
        with np.errstate(over="ignore"):
            levels, gains = (
                (own * scales).max(axis=1, initial=1).clip(max=HUGE)
                for own in (worth, onward + impulses[:, self.columns])
            )
        return ImportanceFunction(approx.keys, levels, approx.first, gains)

    def error_from_unseen(self) -> Floats:
        """By column, the relative change if the unseen moves were as likely as they could be."""
        if not self.unseen.any():
            return np.zeros(len(self.columns))
        most, least = (
            (self.approx.initial @ self.worth(rates, 1 / self.horizon))[:-1]
            for rates in (self.rates, self.rates * ~self.unseen)
        )
        with np.errstate(all="ignore"):
            return np.where(most > 0, np.abs(most - least) / least, 0)

    def share_outside(self) -> float:
        """The flow out of the picture, beside that to the rarest of what is counted in it."""
        approx = self.approx
        if not approx.is_cut:
            return 0.0
        flows = approx.resolvent(self.rates, 1 / self.horizon).times(approx.initial)
        flows = flows[approx.source] * self.rates
        is_alive = approx.status[approx.source] != FAILED
        return float(flows[approx.leaks & is_alive].sum() / max(flows @ approx.counted[:, 0], TINY))
