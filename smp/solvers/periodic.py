"""The exact method for a Markov model under any number of periodic clocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from smp.arrays import Floats, Indices, sums_by, tallied
from smp.engine.periodic.schedule import has_fixed_instants
from smp.errors import NotExactError
from smp.model.queries import Accumulation, Average, Basic, Query, Rate, Reward
from smp.simulation.effort import Effort
from smp.solvers.method import Method
from smp.solvers.rewards import inaccurate_answers
from smp.statespace.curves import CurveAnswer, CurveRequest
from smp.statespace.graph import Chain
from smp.statespace.jump_chain import JumpChain, JumpEstimate, Jumps
from smp.statespace.measures import Estimate, ratio
from smp.statespace.rewards import earners_of
from smp.statespace.unlisted import System

if TYPE_CHECKING:
    from smp.engine.periodic.process import PeriodicProcess


class PeriodicMarkov(Method):
    option = name = "periodic-markov"

    @classmethod
    def suits(cls, system: System) -> bool:
        return isinstance(system, Chain) and has_fixed_instants(system)

    def __init__(self, chain: Chain, effort: Effort, declined: NotExactError | None) -> None:
        from smp.solvers.periodic_curves import PeriodicRewardSolver

        super().__init__(chain, effort, declined)
        self.solver = PeriodicRewardSolver()
        self.process: PeriodicProcess = self.solver.process(chain)
        self.explanation = (
            "The model is Markov between the firings of its fixed delays, which repeat after "
            f"{self.process.schedule.cycle.length:.10g}. It is solved by matrix exponentials."
        )

    @cached_property
    def error(self) -> float:
        return self.process.error + self.process.limit.error

    def _summed(self, reward: Reward, activities: Floats) -> Estimate:
        earned: Floats = np.hstack(earners_of(self.chain.graph, reward, self.chain.scope))
        terms = earned[activities > 0] * activities[activities > 0]
        with np.errstate(invalid="ignore"):
            return Estimate(terms.sum()[None], self.error * np.abs(terms).sum()[None])

    def _average(self, query: Average) -> Estimate:
        rate = self._summed(query.reward, self.process.steady)
        if query.reward in (Basic.UP, Basic.NOT_UP):
            rate = rate._replace(value=rate.value.clip(0, 1))
        if isinstance(query, Rate):
            return rate
        outages = self._summed(Basic.OUTAGES, self.process.steady)
        if outages.value or rate.value:
            return ratio(rate, outages)
        # Outages die out, so the ratio is that of the totals before then.
        return ratio(
            *(self._summed(r, self.process.transient) for r in (query.reward, Basic.OUTAGES))
        )

    def estimates(self, group: Sequence[Query], pending: Sequence[Query]) -> list[Estimate]:
        if isinstance(group[0], Accumulation):
            return [self.solver.answer(self.chain, group[0])]
        if not isinstance(group[0], Average):
            raise NotExactError(f"{group[0].label} is not solved under several periodic clocks")
        return [self._average(query) for query in group if isinstance(query, Average)]

    def warnings(self, answers: Mapping[Query, Estimate]) -> list[str]:
        return inaccurate_answers(answers)

    def probabilities(self) -> Floats:
        graph = self.chain.graph
        return sums_by(graph.owner, self.process.steady[: graph.size], graph.space.count)

    def jump_chain(self) -> JumpEstimate:
        graph, jumps = self.chain.graph, Jumps(self.chain.graph)

        def tallies(activities: Floats) -> tuple[Floats, Floats]:
            time, firings = np.split(activities[None], [graph.size], axis=1)
            return tallied((jumps.count,), time, graph.owner), firings[:, jumps.transitions]

        chain = jumps.chain(tallies(self.process.steady), tallies(self.process.transient))
        errors = (2 * self.error * np.nan_to_num(part, posinf=0) for part in chain)
        return JumpEstimate(jumps, chain, JumpChain(*errors))

    def absorption_probabilities(self, label: Indices) -> Estimate:
        closed = label >= 0
        found = sums_by(label[closed], self.probabilities()[closed], label.max() + 1)
        return Estimate(found, self.error * found)

    def over_time(self, request: CurveRequest) -> CurveAnswer:
        if request.periods:
            raise NotExactError("up and down periods are not solved under several periodic clocks")
        return self.solver.curves(self.chain, request)

    def states_at(self, times: Floats) -> Estimate:
        return self.solver.states_at(self.chain, times)
