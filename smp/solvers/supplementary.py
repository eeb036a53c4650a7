"""Supplementary variables as a method, for chains that must carry ages from event to event."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.errors import NotExactError
from smp.expressions.syntax import Node
from smp.model.parts import FAILED
from smp.simulation.effort import Effort
from smp.solvers.method import LongRunAnswer, Method, Row, RowRequest
from smp.solvers.rewards import rough_answers
from smp.statespace.curves import CurveAnswer, CurveRequest, outputs_of
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate, Quantity, measure_estimates, needed
from smp.statespace.queries import MTSF, queries_in

if TYPE_CHECKING:
    from smp.engine.ages.averages import RateQuery
    from smp.engine.ages.modes import AgeProcess
    from smp.engine.ages.steady_state import SteadyRates

_PROMISES = (1e-8, 1e-8, 1e-6, 1e-4)  # relative, by the number of ages; past it there is a warning
_MOST_STATES = 5000


class SupplementaryVariables(Method):
    option = name = "supplementary-variables"
    may_give_up = True

    def __init__(self, chain: Chain, effort: Effort, declined: NotExactError | None) -> None:
        from smp.engine.ages.clocks import Clocks
        from smp.engine.ages.modes import AgeProcess
        from smp.engine.ages.steady_state import check_size
        from smp.solvers.supplementary_rewards import SupplementaryRewardSolver

        super().__init__(chain, effort, declined)
        if chain.graph.size > _MOST_STATES:
            raise NotExactError(
                f"following ages through {chain.graph.size:,} states would take too long"
            )
        self.process = AgeProcess(Clocks(chain))
        check_size(self.process)
        count = ("no age", "one age", "two ages", "three ages", "four ages")[
            min(self.process.ages, 4)
        ]
        self.explanation = f"Solved numerically over {count}, with errors from refinement."
        if declined:
            self.explanation = (
                f"Ages are carried along, since {declined.errors[0].message}. {self.explanation}"
            )
        self.solver = SupplementaryRewardSolver()
        self.quantities: dict[Quantity, Estimate] = {}

    @cached_property
    def until_failure(self) -> AgeProcess:
        from smp.engine.ages.modes import AgeProcess

        return AgeProcess(self.process.clocks, self.chain.graph.status != FAILED)

    def _query(self, columns: Sequence[Floats], alive: Mask | None = None) -> RateQuery:
        from smp.engine.ages.averages import RateQuery

        graph = self.chain.graph
        time = np.arange(graph.size + len(graph.source)) < graph.size
        return RateQuery(np.column_stack([1.0 * time, *columns]), alive)

    @cached_property
    def _can_fail(self) -> bool:
        graph = self.chain.graph
        return bool(len(graph.failures) and (graph.status[graph.starts] != FAILED).any())

    def mtsf(self, found: SteadyRates | None = None) -> Estimate:
        """`found` may hold the time to failure as its last query."""
        graph = self.chain.graph
        if not self._can_fail:
            is_safe = (graph.status[graph.starts] != FAILED).any()
            return Estimate(np.array([np.inf if is_safe else 0.0]), np.zeros(1))
        if found is None:
            return self.solver.answer(self.chain, MTSF)
        return self.solver.totals(found, 0, None)

    def _answers(self, quantities: Sequence[Quantity]) -> dict[Quantity, Estimate]:
        asked = queries_in(self.chain.model, quantities, self.chain.scope).items()
        return {call: self.solver.answer(self.chain, query) for call, query in asked}

    def _averages(self, wanted: Sequence[Quantity]) -> dict[Quantity, Estimate]:
        graph, outputs = self.chain.graph, outputs_of(self.chain, wanted)
        transitions = np.arange(len(graph.source))
        # Signed values are split, so that each column can be held to a relative error.
        values = {key: 1.0 * own[graph.owner] for key, own in outputs.averaged.items()}
        if not all(np.isfinite(own).all() for own in values.values()):
            raise NotExactError("a mean(...) is not finite in every state")
        columns = [
            np.append((sign * own).clip(0), 0.0 * transitions)
            for own in values.values()
            for sign in (1, -1)
        ]
        columns += [
            np.append(np.zeros(graph.size), np.isin(transitions, own))
            for own in outputs.counted.values()
        ]
        # The same sojourns serve the time to failure, unless one can pass through a failure.
        alive = graph.status != FAILED
        is_shared = (
            "mtsf" in wanted
            and self._can_fail
            and all(alive[mode.states].all() for mode in self.process.modes if alive[mode.state])
        )
        queries = [self._query(columns), *[self._query([], alive)] * is_shared]
        self.run = run = self.solver.steady(self.process, queries)
        rates, errors, found = run.rates[1:, None], run.errors[1:, None], dict[Quantity, Estimate]()
        for place, key in enumerate(values):
            share = rates[2 * place] - rates[2 * place + 1]
            if outputs.averaged[key].dtype == bool:
                np.clip(share, 0, 1, out=share)
            found[key] = Estimate(share, errors[2 * place] + errors[2 * place + 1])
        for place, key in enumerate(outputs.counted, 2 * len(values)):
            found[key] = Estimate(rates[place], errors[place])
        if is_shared:
            found["mtsf"] = self.mtsf(run)
        departures = found.pop("departures")
        for place, name in ((1, "mean_up_time"), (3, "mean_down_time")):
            time = Estimate(run.rates[place, None], run.errors[place, None])
            value: Floats
            error: Floats
            with np.errstate(all="ignore"):
                if departures.value or time.value:
                    value = time.value / departures.value
                    error = (time.error + value * departures.error) / departures.value
                else:  # departures die out, so the ratio is that of the totals before then
                    value, error = run.passing_ratio(place, 2 * len(values) + 2)
            found[name] = Estimate(value, np.where(np.isfinite(value), error, 0))
        return found

    def _measures(self, names: Sequence[str] | None = None) -> dict[str, Estimate]:
        model = self.chain.graph.space.model
        order, quantities = needed(model, names)
        refuse_intervals(quantities)
        found = self._answers(quantities)
        if set(quantities) - {"mtsf", *found}:
            found |= self._averages(quantities)
        if "mtsf" in quantities and "mtsf" not in found:
            found["mtsf"] = self.mtsf()
        self.quantities = {key: found[key] for key in quantities}
        return measure_estimates(model, order, self.chain.scope, self.quantities)

    def _warnings(self) -> list[str]:
        promise = _PROMISES[min(self.process.ages, 3)]
        error = self.solver.error
        message = f"the relative accuracy reached is {error:.1e}, short of the usual {promise:g}"
        return [message] * (error > promise) + rough_answers(self.quantities, _PROMISES[-1])

    def check(self) -> None:
        """Ties, and formulas that go out of bounds, show only in the numbers."""
        from smp.engine.ages.steady_state import check_formulas

        refuse_intervals(needed(self.chain.graph.space.model)[1])
        check_formulas(self.process)

    def long_run(self) -> LongRunAnswer:
        found, graph = self._measures(), self.chain.graph
        measures, errors = ({k: float(e[side][0]) for k, e in found.items()} for side in (0, 1))

        def probabilities() -> Floats:
            shares = self.run.fine.parts[0].activities()[: graph.size].clip(0)
            return sums_by(graph.owner, shares, graph.space.count)

        return LongRunAnswer(measures, errors, self._warnings(), probabilities, lambda: None)

    def endings(self, label: Indices) -> Estimate:
        graph = self.chain.graph
        classes = np.unique(label[graph.owner])
        inside = np.pad(label[graph.owner, None] == classes, ((0, len(graph.source)), (0, 0)))
        run = self.solver.steady(self.process, [self._query(list(1.0 * inside.T))])
        return Estimate(run.rates[1:-1].clip(0, 1), run.errors[1:-1])

    def over_time(self, request: CurveRequest) -> CurveAnswer:
        from smp.solvers.supplementary_curves import curves_over_ages

        refuse_intervals(needed(self.chain.graph.space.model)[1])
        if request.periods:
            raise NotExactError("up and down periods are not solved where ages are carried along")
        with suppress(NotExactError):  # curves need no long run
            self.check()
        fixed = self._answers(needed(self.chain.model)[1]) | {"mtsf": self.mtsf()}
        found = curves_over_ages(self.process, self.until_failure, fixed, request)
        return found._replace(warnings=found.warnings + rough_answers(fixed, _PROMISES[-1]))

    def steady_values(self) -> dict[str, float]:
        return self.long_run().measures

    @classmethod
    def rows(cls, batch: Sequence[Self], request: RowRequest) -> list[Row]:
        (method,) = batch
        found = method._measures(request.names)
        values, errors = np.array(
            [[np.ravel(part)[0] for part in found[n]] for n in request.names]
        ).T
        items = {key: (float(v[0]), float(e[0])) for key, (v, e) in method.quantities.items()}
        notes = tuple(method._warnings())
        return [
            Row(
                values,
                errors,
                cls.name,
                notes=notes,
                quantities=items if request.itemised else None,
            )
        ]


def refuse_intervals(quantities: Sequence[Quantity]) -> None:
    if any(isinstance(own, Node) and own.text == "interval_reliability" for own in quantities):
        raise NotExactError("interval_reliability is not solved where ages are carried along")
