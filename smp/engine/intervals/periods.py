"""The long-run distributions of up and down periods.

Each way into the set is weighted by its long-run frequency, so departures must go on for ever.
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
    """In the long run, the share of stays in a set that outlast each length."""
    graph, structure = chain.graph, run.structure
    entering = graph.crossing(~inside)
    flows = run.activity[0, structure.driver[entering]] * chain.weight[entering]
    if not flows.sum():
        return Estimate(*np.full((2, len(lengths)), np.nan))
    stays = StayIntegrals(chain, ResidualSurvival(chain, inside, float(lengths.max())))
    shares = (
        sums_by(graph.target[entering], flows * structure.renews[entering], graph.size)
        / flows.sum()
    )
    found = np.array(stays.residual.from_regenerations(shares[None], lengths))[..., 0]
    if not structure.renews[entering].all():
        found += stays.over_periods(run.pace[0] / flows.sum(), lengths, stays.on_entry)
    return Estimate(found[0].clip(0, 1), found[1] + 2 * run.error[0] * found[0])
