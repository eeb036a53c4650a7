"""Simulation as a method. It takes any model. The simulator is imported only when it is run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from smp.arrays import Indices
from smp.errors import AccuracyError, NotExactError
from smp.simulation.effort import LEAST_BUDGET, Effort, Simulated, Size
from smp.solvers.method import LongRunAnswer, Method, Row, RowRequest
from smp.statespace.curves import CurveAnswer, CurveRequest
from smp.statespace.graph import Chain
from smp.statespace.measures import Estimate
from smp.statespace.unlisted import System

_POINTS_PER_BUDGET = 50  # a study's points share one budget about so many ways
_BRANCHED = " Rare events were reached by importance splitting with forced transitions."


class Simulation(Method):
    option = name = "simulation"
    is_random = True

    @classmethod
    def of(cls, system: System, effort: Effort, declined: NotExactError | None) -> Self:
        return cls(system, effort, declined)

    def __init__(self, system: System, effort: Effort, declined: NotExactError | None) -> None:
        self.system, self.effort, self.declined = system, effort.checked(), declined
        self.explanation = "Simulated on request."
        if declined:
            self.explanation = f"No exact method applies: {declined.errors[0].message}."

    def _run(
        self, effort: Effort, names: Sequence[str] | None = None, plan: list[Size] | None = None
    ) -> Simulated:
        from smp.simulation.steady_state import simulate_steady_state

        return simulate_steady_state(self.system, effort, names, plan)

    def long_run(self) -> LongRunAnswer:
        effort, found = self.effort, self._run(self.effort)
        self.explanation += f" {found.events:,} events from seed {effort.seed}."
        self.explanation += _BRANCHED * found.used_splitting
        about: dict[str, float | str] = {"seed": effort.seed or 0, "events": found.events}
        about |= {"precision": effort.precision, "reached": found.reached}
        return LongRunAnswer(
            found.measures,
            found.errors,
            found.warnings,
            lambda: found.probabilities,
            lambda: None,
            about | {"technique": "splitting" if found.used_splitting else "plain"},
        )

    def endings(self, label: Indices) -> Estimate:
        from smp.simulation.steady_state import simulate_endings

        assert isinstance(self.system, Chain)
        return simulate_endings(self.system, self.effort, label)

    def over_time(self, request: CurveRequest) -> CurveAnswer:
        from smp.simulation.over_time import simulate_over_time

        self.explanation += f" Errors are 95% half-widths, from seed {self.effort.seed}."
        answer, used_splitting = simulate_over_time(self.system, self.effort, request)
        self.explanation += _BRANCHED * used_splitting
        return answer

    def steady_values(self) -> dict[str, float]:
        return self._run(self.effort.rough()).measures

    @property
    def _for_one_point(self) -> Effort:
        precision = min(2 * self.effort.precision, 0.5)
        budget = max(self.effort.budget / _POINTS_PER_BUDGET, LEAST_BUDGET)
        return replace(self.effort, precision=precision, budget=budget)

    def plan(self, names: Sequence[str]) -> list[Size]:
        return self._run(self._for_one_point, names).plan

    @classmethod
    def rows(cls, batch: Sequence[Self], request: RowRequest) -> list[Row]:
        (method,) = batch
        effort = method._for_one_point if request.plan == [] else method.effort
        found = method._run(effort, request.names, request.plan)
        if request.plan and not found.reached:
            raise AccuracyError("events come too fast here to simulate within the budget")
        values, errors, replicates = (
            np.array([part[name] for name in request.names])
            for part in (found.measures, found.errors, found.replicates)
        )
        return [Row(values, errors, cls.name, "", tuple(found.warnings), replicates)]
