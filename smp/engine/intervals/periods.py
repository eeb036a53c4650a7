"""The steady-state distributions of up and down periods.

Each entry to the set is weighted by its steady-state frequency, so entries must recur for ever.
"""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Mask, sums_by
from smp.engine.intervals.integrals import StayIntegrals
from smp.engine.intervals.residual import ResidualSurvival
from smp.engine.steady_state.renewal_reward import SteadyStateSolution
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate


def period_survival(
    chain: Chain, run: SteadyStateSolution, inside: Mask, lengths: Floats
) -> Estimate:
    """The survival function of the length of a stay in a set of states, in the steady state."""
    graph, structure = chain.graph, run.structure
    entering = graph.crossing(~inside)
    flows = run.activity[0, structure.driver[entering]] * chain.weight[entering]
    if not flows.sum():
        return Estimate(*np.full((2, len(lengths)), np.nan))
    stays = StayIntegrals(chain, ResidualSurvival(chain, inside, float(lengths.max())))
    renewing = sums_by(graph.target[entering], flows * structure.renews[entering], graph.size)
    initial = renewing[None] / flows.sum()
    result = np.array(stays.residual.from_regenerations(initial, lengths))[..., 0]
    if not structure.renews[entering].all():
        result += stays.over_periods(run.renewal_rates[0] / flows.sum(), lengths, stays.on_entry)
    return Estimate(result[0].clip(0, 1), result[1] + 2 * run.error[0] * result[0])
