"""The importance function for splitting, learnt from pilot runs.

A state's level is the reward that the rare quantities would accrue from that state over a
*horizon*, relative to their reward from the initial state. So about one retrial reaches the rare
event for each horizon that the main trial lasts. Each rate of the approximate chain is the flow
that the pilot runs measured, divided by the time spent in its source state. That CTMC has the flows
of the real process, so each level gets enough retrials whatever the distributions are.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smp.arrays import Floats, Mask, sums_by
from smp.model.parts import FAILED
from smp.rounding import HUGE, MARGIN, TINY
from smp.simulation.codes import ImportanceFunction, SplittingSums
from smp.simulation.jackknife import RULE_OF_THREE
from smp.simulation.rare.approximation import ApproximateChain, Resolvent

_ENOUGH_STAYS = 8  # in a state, before its measured rates are used
_SLACK = 1.5  # the factor by which a state must beat the initial state before anything splits
_MEMORY = 0.5  # the weight of earlier pilot runs


class ImportanceLearner:
    """Learns the importance function for some `columns` of an approximate chain's quantities."""

    def __init__(self, approx: ApproximateChain, columns: list[int], ends_at_failure: bool) -> None:
        is_open = (approx.status[approx.source] != FAILED) | (not ends_at_failure)
        self.approx = approx = replace(approx, rates=approx.rates * is_open)
        self.columns, self.rates, self.horizon = columns, approx.rates, 1.0
        self.stays, self.ending = np.zeros((2, approx.size))
        self.measured = np.zeros(len(self.rates))

    def learn(self, observed: SplittingSums) -> None:
        approx = self.approx
        total_rates = np.maximum(approx.outflow(approx.rates), TINY)
        briefest = MARGIN * approx.outflow(observed.flow) / total_rates
        time = np.maximum(observed.time, np.maximum(briefest, TINY))
        self.stays = _MEMORY * self.stays + observed.stays
        weight = observed.stays / np.maximum(self.stays, TINY)
        flow = observed.flow / time[approx.source]
        self.measured = self.measured + weight[approx.source] * (flow - self.measured)
        self.ending = self.ending + weight * (observed.ends / time - self.ending)
        is_known = (self.stays >= _ENOUGH_STAYS)[approx.source]
        # Elsewhere a first guess is scaled as the measured rates of the same event were.
        is_measured = is_known & (self.measured > 0) & (approx.rates > 0)
        events = approx.events + 1
        ratios = np.log(self.measured[is_measured]) - np.log(approx.rates[is_measured])
        counts = np.bincount(events[is_measured], minlength=events.max() + 1)
        factors = np.exp(sums_by(events[is_measured], ratios, len(counts)) / np.maximum(counts, 1))
        guesses = approx.rates * factors[events]
        bounds = RULE_OF_THREE * approx.outflow(self.measured) / np.maximum(self.stays, 1)
        unseen = np.minimum(guesses, np.where(bounds > 0, bounds, np.inf)[approx.source])
        self.rates = np.where(is_known, np.where(self.measured > 0, self.measured, unseen), guesses)

    @property
    def unseen(self) -> Mask:
        """The transitions that have had many chances and were never taken."""
        is_known = (self.stays >= _ENOUGH_STAYS)[self.approx.source]
        return np.asarray(is_known & (self.measured == 0) & (self.rates > 0))

    def expected_rewards(self, rates: Floats, killing: Floats | float) -> Floats:
        """The reward (state, column) until the chain is killed. An extra column counts events."""
        approx = self.approx
        rewards = [approx.reward_rates(rates)[:, self.columns], approx.outflow(rates)]
        return Resolvent(approx, rates, killing).totals(np.column_stack(rewards))

    def mean_rates_over(self, horizon: float) -> Floats:
        """The mean reward rate of each column from the start, and last the rate of events."""
        rewards = self.approx.initial @ self.expected_rewards(self.rates, 1 / horizon)
        return np.asarray(rewards / horizon)

    def importance(self, ends_there: bool) -> ImportanceFunction:
        """If the runs end at the horizon, the measured rates of ending replace 1/horizon."""
        approx = self.approx
        ending = np.where(self.stays >= _ENOUGH_STAYS, self.ending, 0) if ends_there else 0
        rewards = self.expected_rewards(self.rates, np.maximum(ending, 1 / self.horizon))[:, :-1]
        usual = _SLACK * approx.initial @ rewards
        scales = np.where(usual > TINY, 1 / np.maximum(usual, TINY), 0)
        impulses = np.column_stack([0 * approx.averaged[approx.source], approx.counted])
        onward = rewards[np.where(approx.leaks, approx.source, approx.target)]
        with np.errstate(over="ignore"):
            levels, gains = (
                (reward * scales).max(axis=1, initial=1).clip(max=HUGE)
                for reward in (rewards, onward + impulses[:, self.columns])
            )
        return ImportanceFunction(approx.keys, levels, approx.first, gains)

    def error_from_unseen(self) -> Floats:
        """By column, the relative change if the unseen transitions had their greatest rates."""
        if not self.unseen.any():
            return np.zeros(len(self.columns))
        most, least = (
            (self.approx.initial @ self.expected_rewards(rates, 1 / self.horizon))[:-1]
            for rates in (self.rates, self.rates * ~self.unseen)
        )
        with np.errstate(all="ignore"):
            return np.where(most > 0, np.abs(most - least) / least, 0)

    def leaked_fraction(self) -> float:
        """The flow out of the approximate chain, relative to the flow into failure within it."""
        approx = self.approx
        if not approx.is_cut:
            return 0.0
        flows = Resolvent(approx, self.rates, 1 / self.horizon).times(approx.initial)
        flows = flows[approx.source] * self.rates
        is_alive = approx.status[approx.source] != FAILED
        return float(flows[approx.leaks & is_alive].sum() / max(flows @ approx.counted[:, 0], TINY))
