"""The probabilities of staying in a set of states and of leaving it, each computed directly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Mask
from smp.engine.regeneration.points import structure_of
from smp.engine.transient.solution import CURVE_TOLERANCE, TransientSolution, time_in
from smp.rounding import ROUNDING
from smp.statespace.graph import Chain

_WILD_DRIFT = 0.1  # past this, rounding may have moved a value by any amount


class SurvivalValues(NamedTuple):
    """Each is (time, case). The two probabilities have a known sum, so they have the same error."""

    stayed: Floats
    left: Floats
    error: Floats


class Survival:
    """The process from initial distributions (case, state), absorbed when it leaves `alive`."""

    def __init__(
        self, chain: Chain, alive: Mask, first: Floats, horizon: float, overshoot: float = 2.0
    ) -> None:
        exits = structure_of(chain.graph).counter(chain.graph.crossing(alive), chain.weight)
        outputs = np.column_stack([time_in(chain, 1.0 * alive), exits])
        self.solution = TransientSolution(chain, alive, outputs, first, horizon, None, overshoot)
        self.inside, self.outside = first @ alive, first @ ~alive

    def at(
        self, times: Floats, tolerance: Floats | float = CURVE_TOLERANCE, relative: bool = False
    ) -> SurvivalValues:
        """The probabilities at these times. If `relative`, that of leaving has a relative accuracy.

        Rounding loses a little probability in every period. Dividing by the sum of the two
        probabilities turns that loss into a relative error of the smaller one.
        """
        curves = self.solution.curves(times, 1, tolerance, relative)
        stayed, left = np.maximum(np.nan_to_num([curves.now[..., 0], curves.total[..., 1]]), 0)
        whole = np.where(stayed + left > 0, stayed + left, 1)
        stayed, left, drift = stayed / whole, left / whole, curves.drift[:, None]
        leak = np.abs(whole - self.inside) + drift * self.inside
        error = left * curves.now_error[..., 0] + stayed * curves.total_error[..., 1]
        error += leak * np.where(drift < _WILD_DRIFT, 2 * stayed * left, 1)
        error = np.minimum(np.nan_to_num(error, nan=1), self.inside)
        return SurvivalValues(self.inside * stayed, self.outside + self.inside * left, error)

    def resolution(self) -> float:
        """The least probability of leaving that exceeds the rounding in the kernels' tables."""
        renewal = self.solution.renewal
        return 0.0 if renewal is None else ROUNDING * float(renewal.first_totals()[..., 1].max())
