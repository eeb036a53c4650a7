"""Distributions as rows of the table from which a walk draws."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Indices
from smp.distributions import catalog
from smp.distributions.base import Distribution
from smp.distributions.text import arguments_of
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.syntax import parse
from smp.model.error_messages import ErrorList, error_message
from smp.model.model import Model
from smp.rounding import MARGIN
from smp.simulation import codes
from smp.simulation.jobs import BatchResult, Dependent
from smp.simulation.models.preparation import Program, hazard_table
from smp.statespace.space import Timer

# The least cumulative hazard that a table holds to its relative tolerance: with a formula for it,
# and where it comes from a survival near 1.
_FLOOR_BY_FORMULA, _FLOOR = 1e-40, 1e-13
_CLEAR_OF_FLOOR = 1e4


class DistributionTable:
    """A distribution of None reads `last` or variables, and is worked out each time that it is
    drawn.
    """

    def __init__(
        self,
        model: Model,
        timers: Sequence[Timer],
        distributions: Sequence[Distribution | None],
        program: Program,
        aged: Collection[int] = (),
    ) -> None:
        self.model, self.timers, self.distributions, self.program = (
            model,
            timers,
            distributions,
            program,
        )
        self.arguments = np.zeros((len(distributions), 5))
        self.buffered: dict[int, Distribution | Dependent] = {}
        rows = [self._row(clock) for clock in range(len(distributions))]
        self._rows = np.array(rows, np.int64).reshape(-1, codes.DISTRIBUTION_COLUMNS)
        self.plain = self._with_tables(
            {
                c: _FLOOR
                for c in aged
                if distributions[c] and parse(timers[c].distribution).text not in codes.INVERTIBLE
            }
        )

    def _dependent(self, timer: Timer) -> Dependent:
        program = self.program
        return Dependent(
            timer.distribution, {**program.scope, **timer.bound}, program.clocks, program.places
        )

    def _row(self, clock: int) -> Indices:
        timer, distribution, program = self.timers[clock], self.distributions[clock], self.program
        node, scope = parse(timer.distribution), {**program.scope, **timer.bound}
        given, first = arguments_of(node), len(program.steps)
        forms = [
            f for f in codes.NATIVE if f[0] == node.text and set(f[1:]) == set(given) - {"shift"}
        ]
        for key, part in given.items() if forms else ():
            place = codes.SHIFT if key == "shift" else forms[0].index(key) - 1
            if program.varies(part):
                program.steps += [*program.steps_of(part, scope), (codes.STORE, place)]
            else:
                self.arguments[clock, place] = evaluation.evaluate(part, scope)
        if not forms:
            self.buffered[clock] = distribution or self._dependent(timer)
        families = (catalog.family(part.text) for part in node.walk() if part.kind == "call")
        row = np.zeros(codes.DISTRIBUTION_COLUMNS, np.int64)
        row[codes.CODE] = codes.NATIVE.index(forms[0]) if forms else codes.BUFFERED
        row[codes.HAS_ATOMS] = (
            distribution.has_atoms if distribution else any(f and f.has_atoms for f in families)
        )
        row[codes.PROGRAM : codes.PROGRAM + 2] = first, len(program.steps)
        is_stopwatch = (
            timer.name in self.model.clocks and self.model.clocks[timer.name].is_stopwatch
        )
        row[codes.AGES] = is_stopwatch or (
            distribution.rate() is None if distribution else node.text != "exponential"
        )
        return row

    def _with_tables(self, floors: Mapping[int, float]) -> tuple[Indices, Floats]:
        """The rows, and the tables of cumulative hazard of some of their distributions."""
        rows, spans = self._rows.copy(), dict[int, tuple[int, int]]()
        tables: list[Floats] = [np.zeros((2, 0))]
        for clock, floor in floors.items():
            distribution = self.distributions[clock]
            assert distribution is not None
            if id(distribution) not in spans:
                begin = sum(table.shape[1] for table in tables)
                tables.append(hazard_table(distribution, floor))
                spans[id(distribution)] = begin, begin + tables[-1].shape[1]
            rows[clock, codes.TABLE : codes.TABLE + 2] = spans[id(distribution)]
        return rows, np.ascontiguousarray(np.hstack(tables))

    @cached_property
    def _smooth(self) -> dict[int, Distribution]:
        return {
            clock: distribution
            for clock, distribution in enumerate(self.distributions)
            if distribution
            and distribution.has_density
            and not distribution.has_atoms
            and not distribution.is_defective()
        }

    @cached_property
    def _floors(self) -> dict[int, float]:
        return {
            clock: _FLOOR_BY_FORMULA if hasattr(distribution, "_cumulative_hazard") else _FLOOR
            for clock, distribution in self._smooth.items()
            if self._rows[clock, codes.CODE] > codes.WEIBULL
        }

    @cached_property
    def with_hazards(self) -> tuple[Indices, Floats]:
        """As `plain`, but with the hazard of every distribution that has one, by which it can be
        forced.
        """
        needed = np.flatnonzero(np.diff(self.plain[0][:, codes.TABLE : codes.TABLE + 2]))
        rows, hazards = self._with_tables(dict.fromkeys(needed.tolist(), _FLOOR) | self._floors)
        rows[list(self._smooth), codes.HAS_HAZARD] = 1
        return rows, hazards

    def too_young_at(self, age: float) -> str | None:
        """A clock whose hazard up to this age is too slight for its table."""
        for clock, floor in self._floors.items():
            distribution = self._smooth[clock]
            if (
                distribution.cumulative_hazard(age) < _CLEAR_OF_FLOOR * floor
                and distribution.density(age) > 0
            ):
                return self.timers[clock].name
        return None

    @cached_property
    def means(self) -> Floats:
        """NaN where it is not known beforehand."""
        return np.array(
            [
                float(distribution.mean()) if distribution else np.nan
                for distribution in self.distributions
            ]
        )

    @property
    def pace(self) -> float:
        """A time scale for such clocks, without a run to find one."""
        return float(min(self.means[(self.means > 0) & (self.means < np.inf)], default=1.0))

    def rates(self) -> Floats:
        """Roughly. A clock that may fire has a rate above 0, even if it has no finite mean."""
        is_open = [
            distribution is None or distribution.rate() != 0 for distribution in self.distributions
        ]
        means = np.nan_to_num(self.means, nan=self.pace, posinf=self.pace)
        return np.asarray(np.array(is_open, float) / np.maximum(means, MARGIN * self.pace))

    def raise_if_error(self, outcome: BatchResult) -> None:
        status, clock = outcome.registers[[codes.STATUS, codes.CULPRIT]].tolist()
        if status == codes.TOO_OLD:
            timer, age = self.timers[clock], outcome.clocks[codes.AGE, clock]
            message = (
                f"clock '{timer.name}' has the age {age:g}, so far in the tail of its distribution "
                "that its remaining time cannot be drawn; give it a smaller age, or a distribution "
                "with a formula for that, such as weibull"
            )
            raise ModelError(error_message(self.model, timer.path, message))
        if status == codes.BAD_DISTRIBUTION:
            timer, errors, lengths = (
                self.timers[clock],
                ErrorList(self.model),
                outcome.clocks[codes.LAST],
            )
            with errors.at(*timer.path):
                for read in timer.reads:
                    if np.isnan(lengths[self.program.clocks.index(read)]):
                        raise ModelError(
                            f"it reads last({read}) before '{read}' has ever fired; give it a "
                            "distribution without last(...) until then"
                        )
                self._dependent(timer).given(lengths)
                raise ModelError(
                    "its distribution gave a value that is not a time; check its arguments"
                )
            errors.raise_any()
