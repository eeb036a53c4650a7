"""The results of `fit` and `simulate_log`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from smp.arrays import Floats
from smp.formats.files import PathLike, csv_text, write_atomically
from smp.model.model import Model
from smp.results.long_run import title, unit_note
from smp.results.studies import Study
from smp.tables import Table, digits_to_show, figure


class Series(NamedTuple):
    """What the log shows, with a 95% band; and the fitted curve."""

    label: str
    seen_at: Floats
    seen: Floats
    band: Floats
    fitted_at: Floats
    fitted: Floats


class Panel(NamedTuple):
    title: str
    across: str
    upwards: str
    series: list[Series]


@dataclass(repr=False, eq=False)
class Fit(Study):
    """`intervals` are at 95%, and `errors` are the measures' numerical ones.

    `fitted_model` holds the estimates and their joint distribution, for `save` or `uncertainty`.
    """

    method: str
    unit_count: int
    row_count: int
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    correlations: dict[str, dict[str, float]]
    log_likelihood: float
    aic: float
    at_bound: dict[str, str]
    undetermined: list[str]
    measure_method: str
    measures: dict[str, float]
    errors: dict[str, float]
    intervals: dict[str, list[float]]
    warnings: list[str]
    fitted_model: Model
    _panels: Callable[[], list[Panel]]

    def _headline(self) -> list[str]:
        units = f"{self.unit_count:,} unit{'s' * (self.unit_count > 1)}"
        times = unit_note(self.model)
        return [
            title(self.model),
            f"Method: {self.method}, from {self.row_count:,} rows of {units}.{times}",
            f"Log-likelihood: {self.log_likelihood:.3f}. AIC: {self.aic:.3f}.",
        ]

    def _row(self, name: str, value: float) -> list[str]:
        low, high = self.intervals[name]
        digits = digits_to_show(value, high - low)
        return [name, *(figure(own, digits=digits) for own in (value, low, high))]

    def _tables(self) -> list[Table]:
        remarks = dict.fromkeys(self.undetermined, "undetermined")
        remarks |= dict.fromkeys(self.at_bound, "on a bound")
        estimates = [
            [
                *self._row(name, value),
                remarks.get(name) or figure(self.standard_errors[name], digits=4),
            ]
            for name, value in self.parameters.items()
        ]
        measures = [self._row(name, value) for name, value in self.measures.items()]
        ends, how = ["95% from", "to"], f" (method: {self.measure_method})"
        return [
            Table("Estimates", ["parameter", "estimate", *ends, "standard error"], estimates),
            Table(
                f"Measures{how * bool(self.measure_method)}", ["measure", "value", *ends], measures
            ),
        ]


@dataclass(repr=False, eq=False)
class SimulatedLog(Study):
    """`log[heading]` is a column: unit, time, state or event. `fit` takes it as it is."""

    unit_count: int
    row_count: int
    until: float
    seed: int | None
    warnings: list[str]
    _columns: dict[str, Any]
    method: str = "simulation"

    def __getitem__(self, heading: str) -> Any:
        return self._columns[heading]

    def items(self) -> Any:
        return self._columns.items()

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame(self._columns)

    def to_csv(self, path: PathLike) -> None:
        rows = zip(*(column.tolist() for column in self._columns.values()))
        write_atomically(path, csv_text(list(self._columns), rows))

    def _headline(self) -> list[str]:
        span = f"{self.unit_count:,} units, each from 0 to {self.until:g}"
        return [
            title(self.model),
            f"Method: simulation. The log has {self.row_count:,} rows of {span}.",
        ]

    def _tables(self) -> list[Table]:
        return []
