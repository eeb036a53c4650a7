"""Exact long-run measures for batches of chains."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smp.arrays import Numbers, StateValues
from smp.engine.batch import Batch
from smp.engine.steady_state.renewal_reward import SteadyStateSolution
from smp.errors import AccuracyError
from smp.expressions import evaluation
from smp.expressions.decimals import Precise, identity
from smp.expressions.syntax import Node
from smp.linalg.options import SINGLE_SOLVE, SolverOptions
from smp.solvers.exact_rewards import ExactRewardSolver
from smp.solvers.rewards import rough_answers
from smp.statespace.graph import Chain
from smp.statespace.measures import (
    Estimate,
    Quantity,
    counted_transitions,
    interval_of,
    measure_estimates,
    needed,
    state_values,
)
from smp.statespace.queries import is_query, query_of

# Relative errors of the long run: past the first there is a warning, and past the second no answer.
WARN_ABOVE, REFUSE_ABOVE = 1e-8, 1e-4
_OPPOSITES = {"availability": "unavailability", "unavailability": "availability"}


class ExactMeasures:
    """The long run of chains that are in exact form and share one graph."""

    def __init__(
        self,
        chains: Sequence[Chain],
        options: SolverOptions = SINGLE_SOLVE,
        solver: type[ExactRewardSolver] = ExactRewardSolver,
    ) -> None:
        self.chains, self.graph = chains, chains[0].graph
        self.model = self.graph.space.model
        self.run = SteadyStateSolution(Batch(chains, options))
        self.solver = solver(self.run)
        self._found: dict[Quantity, Estimate] = {}
        self.error = float(self.run.error.max())
        if not self.error < REFUSE_ABOVE:
            raise AccuracyError(
                f"the integrals over a period reached a relative error of only {self.error:.1e}; a "
                "distribution is too extreme for floating point. Try --method simulation"
            )

    def quantity(self, quantity: Quantity) -> Estimate:
        if (found := self._found.get(quantity)) is None:
            found = self._found[quantity] = self._computed(quantity)
        return found

    def warnings(self) -> list[str]:
        """About the quantities found so far."""
        return rough_answers(self._found)

    def _computed(self, quantity: Quantity) -> Estimate:
        if isinstance(quantity, str):
            return self.run.built_in(quantity)
        if is_query(quantity):
            asked = ((c, query_of(self.model, quantity, c.scope)) for c in self.chains)
            return Estimate(*np.hstack([self.solver.answer(*pair) for pair in asked]))
        if quantity.text == "frequency":
            return self.run.frequency(counted_transitions(self.graph, quantity))
        if quantity.text == "interval_reliability":
            return self._intervals(quantity)
        return self.run.average(self._state_values(quantity))

    def _state_values(self, call: Node) -> StateValues:
        chains = self.chains if self.chains[0].graph.space.has_variables else self.chains[:1]
        return np.array([state_values(self.graph, call, chain.scope) for chain in chains])

    def _rest(self, quantity: Quantity) -> Estimate | None:
        """For a share of time, the share that it leaves."""
        if isinstance(quantity, Node):
            is_share = quantity.text == "fraction" and not is_query(quantity)
            return self.run.average(~self._state_values(quantity)) if is_share else None
        return self.quantity(_OPPOSITES[quantity]) if quantity in _OPPOSITES else None

    def itemised(self, names: Sequence[str]) -> list[dict[Quantity, tuple[float, float]]]:
        """For each chain, the values and errors of the quantities that these measures rest on.

        A share near 1 is given in decimals, as 1 less the share that it leaves.
        """
        found: list[dict[Quantity, tuple[float, float]]] = [{} for _ in self.chains]
        for quantity in needed(self.model, names)[1]:
            own, rest = self.quantity(quantity), self._rest(quantity)
            for member, items in enumerate(found):
                items[quantity] = float(own.value[member]), float(own.error[member])
                if rest and rest.value[member] < own.value[member]:
                    share = evaluation.parameter("1 - rest", {"rest": rest.value[member]})
                    items[quantity] = share, float(rest.error[member])
        return found

    def _intervals(self, call: Node) -> Estimate:
        from smp.engine.intervals.reliability import interval_reliability

        found = [
            interval_reliability(
                chain, interval_of(self.model, call, chain.scope), self.run, member
            )
            for member, chain in enumerate(self.chains)
        ]
        return Estimate(*np.array(found).T)

    def measures(self, names: Sequence[str] | None = None) -> dict[str, Estimate]:
        """The named measures and those that they rest on, or all."""
        order, quantities = needed(self.model, names)
        scope = dict(self.chains[0].scope)
        if len(self.chains) > 1:
            scope = {name: _side_by_side([c.scope[name] for c in self.chains]) for name in scope}
        found = {quantity: self.quantity(quantity) for quantity in quantities}
        return measure_estimates(self.model, order, scope, found)


def _side_by_side(values: list[float]) -> Numbers:
    """A parameter's values over a batch, with any decimals that they carry."""
    if len(set(map(identity, values))) == 1:
        return values[0]
    return np.array(values, object if Precise in map(type, values) else float)
