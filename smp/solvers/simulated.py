"""Simulation as a method. It takes any chain. The simulator is imported only when it is run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from smp.errors import AccuracyError, NotExactError
from smp.simulation.effort import LEAST_BUDGET, Effort, Simulated, Size
from smp.solvers.method import LongRunAnswer, Method, Row, RowRequest
from smp.statespace.graph import Chain
from smp.statespace.questions import CurveAnswer, CurveRequest

_POINTS_PER_BUDGET = 50  # a study's points share one budget about so many ways


class Simulation(Method):
    option = name = "simulation"
    is_random = True

    def __init__(self, chain: Chain, effort: Effort, declined: NotExactError | None) -> None:
        super().__init__(chain, effort.checked(), declined)
        self.explanation = "Simulated on request."
        if declined:
            self.explanation = f"No exact method applies: {declined.faults[0].message}."

    def _run(
        self, effort: Effort, names: Sequence[str] | None = None, plan: list[Size] | None = None
    ) -> Simulated:
        from smp.simulation.long_run import simulate_long_run

        return simulate_long_run(self.chain, effort, names, plan)

    def long_run(self) -> LongRunAnswer:
        effort, found = self.effort, self._run(self.effort)
        self.explanation += f" {found.events:,} events from seed {effort.seed}."
        about = {"seed": effort.seed or 0, "events": found.events, "precision": effort.precision}
        return LongRunAnswer(
            found.measures,
            found.errors,
            found.warnings,
            lambda: found.probabilities,
            lambda: None,
            about | {"reached": found.reached},
        )

    def over_time(self, request: CurveRequest) -> CurveAnswer:
        from smp.simulation.over_time import simulate_over_time

        self.explanation += f" Errors are 95% half-widths, from seed {self.effort.seed}."
        return simulate_over_time(self.chain, self.effort, request)

    def steady_values(self) -> dict[str, float]:
        return self._run(self.effort.rough()).measures

    def plan(self, names: Sequence[str]) -> list[Size]:
        precision = min(2 * self.effort.precision, 0.5)
        budget = max(self.effort.budget / _POINTS_PER_BUDGET, LEAST_BUDGET)
        return self._run(replace(self.effort, precision=precision, budget=budget), names).plan

    @classmethod
    def rows(cls, batch: Sequence[Self], request: RowRequest) -> list[Row]:
        (method,) = batch
        found = method._run(method.effort, request.names, request.plan)
        if request.plan is not None and not found.reached:
            raise AccuracyError("events come too fast here to simulate within the budget")
        values, errors, replicates = (
            np.array([part[name] for name in request.names])
            for part in (found.measures, found.errors, found.replicates)
        )
        return [Row(values, errors, cls.name, "", tuple(found.warnings), replicates)]
