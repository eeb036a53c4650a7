"""The chances of having stayed within a set of states and of having left it, each directly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Mask
from smp.engine.regeneration.points import structure_of
from smp.engine.transient.solution import CURVE_TOLERANCE, TransientSolution
from smp.rounding import ROUNDING
from smp.statespace.graph import Chain

_WILD_DRIFT = 0.1  # past this, rounding may have moved a value by any amount


class Chances(NamedTuple):
    """Each is (time, case). The two chances sum to the case's probability, so one error serves."""

    stayed: Floats
    left: Floats
    error: Floats


class Survival:
    """The process from each case (case, state), stopped when it first leaves `alive`."""

    def __init__(
        self, chain: Chain, alive: Mask, first: Floats, horizon: float, overshoot: float = 2.0
    ) -> None:
        structure, exits = structure_of(chain.graph), chain.graph.crossing(alive)
        outputs = np.zeros((structure.activities, 2))
        outputs[: chain.graph.size, 0] = alive
        np.add.at(outputs[:, 1], structure.driver[exits], chain.weight[exits])
        self.solution = TransientSolution(
            chain, alive, outputs, first, horizon, overshoot=overshoot
        )
        self.inside, self.outside = first @ alive, first @ ~alive

    def at(
        self, times: Floats, tolerance: Floats | float = CURVE_TOLERANCE, relative: bool = False
    ) -> Chances:
        """The chances at these times; with `relative`, a small chance of leaving keeps its digits.

        Rounding leaks a little probability in every period. Dividing by the sum of the two chances
        leaves that as a relative error of the smaller one.
        """
        found = self.solution.curves(times, 1, tolerance, relative)
        stayed, left = (
            np.maximum(np.nan_to_num(part), 0) for part in (found.now[..., 0], found.total[..., 1])
        )
        whole = np.where(stayed + left > 0, stayed + left, 1)
        stayed, left, drift = stayed / whole, left / whole, found.drift[:, None]
        leak = np.abs(whole - self.inside) + drift * self.inside
        error = left * found.now_error[..., 0] + stayed * found.total_error[..., 1]
        error += leak * np.where(drift < _WILD_DRIFT, 2 * stayed * left, 1)
        error = np.minimum(np.nan_to_num(error, nan=1), self.inside)
        return Chances(self.inside * stayed, self.outside + self.inside * left, error)

    def resolution(self) -> float:
        """The least chance of leaving that stands clear of the rounding in the tables behind it."""
        renewal = self.solution.renewal
        return 0.0 if renewal is None else ROUNDING * float(renewal.first_totals()[..., 1].max())
