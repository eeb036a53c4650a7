"""The exact method for a discrete-time Markov chain (DTMC)."""

from __future__ import annotations

from collections.abc import Sequence

from smp.errors import NotExactError
from smp.linalg.options import SolverOptions
from smp.model.queries import IntervalReliability
from smp.simulation.effort import Effort
from smp.solvers.exact import MOST_STATES_IN_BATCH, Regenerative
from smp.solvers.exact_measures import ExactMeasures
from smp.solvers.method import Method
from smp.statespace.curves import CurveAnswer, CurveRequest
from smp.statespace.graph import Chain
from smp.statespace.lowering import step_clock
from smp.statespace.measures import Measures
from smp.statespace.unlisted import System


class Dtmc(Regenerative):
    name = "discrete-time"

    @staticmethod
    def is_dtmc(chain: Chain) -> bool:
        graph, clock = chain.graph, step_clock(chain.model)
        if clock is None or chain.speed is not None:
            return False
        return graph.keep(
            "is DTMC", lambda: bool((graph.clock == clock).all() and not graph.varying.any())
        )

    @classmethod
    def suits(cls, system: System) -> bool:
        if not (isinstance(system, Chain) and cls.is_dtmc(system)):
            return False
        queries = Measures.of(system.model, system.scope).queries.values()
        return not any(isinstance(query, IntervalReliability) for query in queries)

    def __init__(self, chain: Chain, effort: Effort, declined: NotExactError | None) -> None:
        from smp.engine.dtmc import equivalent_ctmc
        from smp.solvers.dtmc_curves import step_of

        Method.__init__(self, chain, effort, declined)
        self.expanded = self.watched = equivalent_ctmc(chain, step := step_of(chain))
        self.explanation = f"Every transition takes one step of {step:g}."
        if chain.graph.size <= MOST_STATES_IN_BATCH:
            self.batch_key = self.expanded.graph

    @classmethod
    def measures_of(cls, chains: Sequence[Chain], effort: Effort) -> ExactMeasures:
        from smp.solvers.dtmc_curves import DtmcRewardSolver

        return ExactMeasures(chains, SolverOptions(effort.is_repeated), DtmcRewardSolver)

    states_at = Method.states_at

    def check(self) -> None:
        """No two clocks race, so there can be no tie."""

    def over_time(self, request: CurveRequest) -> CurveAnswer:
        from smp.solvers.dtmc_curves import dtmc_curves

        if request.periods:
            raise NotExactError("the method for a DTMC does not give up and down periods")
        return dtmc_curves(self.expanded, request)
