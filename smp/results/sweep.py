"""The result of `sweep`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smp.arrays import Floats
from smp.errors import ModelError, nearest
from smp.model.model import ModelData
from smp.model.queries import BUILT_IN_MEASURES
from smp.results.steady_state import about, title, unit_note
from smp.results.tabular import Tabular
from smp.tables import Table, figure, margin, strict

_MOST_NOTES = 5


@dataclass(repr=False, eq=False)
class SweepData(Tabular):
    """The measures at each point of a grid, as `sweep` returns them.

    ``sweep[name]`` is the column of a parameter or a measure. `to_pandas` gives a row for each
    point.

    Attributes
    ----------
    axes : dict
        The values of each parameter that was varied.
    measure_names : list of str
        The measures that were computed.
    methods : list of str
        The method at each point.
    failures : dict
        Why a point could not be solved, by the number of its row.
    interrupted : bool
        Whether the sweep was stopped early. The points that were finished are kept.
    warnings : list of str
        Whatever limits the trust that the result deserves.

    Examples
    --------
    >>> smp.sweep(smp.load("post-repair"), {"lambda": [0.1, 0.5]})["mtsf"].round(6).tolist()
    [10.0, 2.0]
    """

    model: ModelData
    axes: dict[str, Floats]
    measure_names: list[str]
    _points: Floats
    _values: Floats
    _errors: Floats
    methods: list[str] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)  # by row
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False
    _is_indexed = False

    def _add(
        self, values: Floats, errors: Floats, method: str, failure: str, notes: Sequence[str]
    ) -> None:
        row = len(self)
        self._values[row], self._errors[row] = values, errors
        if failure:
            self.failures[row] = failure
        self.warnings += [
            note for note in notes if note not in self.warnings and len(self.warnings) < _MOST_NOTES
        ]
        self.methods.append(method)

    def _stop(self, cause: str) -> None:
        self.interrupted = True
        self.warnings.append(
            f"{cause} after {len(self):,} of {len(self._points):,} points, which are kept"
        )

    def __len__(self) -> int:
        return len(self.methods)

    @property
    def parameters(self) -> dict[str, Floats]:
        """The column of each parameter that was varied."""
        return dict(zip(self.axes, self._points[: len(self)].T))

    @property
    def measures(self) -> dict[str, Floats]:
        """The column of each measure."""
        return dict(zip(self.measure_names, self._values[: len(self)].T))

    @property
    def errors(self) -> dict[str, Floats]:
        """The absolute errors of each measure."""
        return dict(zip(self.measure_names, self._errors[: len(self)].T))

    def __getitem__(self, name: str) -> Floats:
        columns = self.measures | self.parameters
        if name not in columns:
            raise ModelError(f"the sweep has no column '{name}'; {nearest(str(name), columns)}")
        return columns[name]

    def _columns(self) -> Mapping[str, Any]:
        errors = {f"error of {name}": column for name, column in self.errors.items()}
        failures = [self.failures.get(row, "") for row in range(len(self))]
        columns: dict[str, Any] = {**self.parameters, **self.measures, **errors}
        # A parameter or a measure may have one of these two names itself.
        for heading, column in (("method", self.methods), ("failure", failures)):
            columns[f"{heading} " if heading in columns else heading] = column
        return columns

    def to_dict(self) -> dict[str, Any]:
        rows = [
            {
                "parameters": dict(zip(self.axes, self._points[row].tolist())),
                "measures": dict(zip(self.measure_names, self._values[row].tolist())),
                "errors": dict(zip(self.measure_names, self._errors[row].tolist())),
                "method": method or None,
                "failure": self.failures.get(row),
            }
            for row, method in enumerate(self.methods)
        ]
        data = {"rows": rows, "interrupted": self.interrupted, "warnings": self.warnings}
        return dict(strict(about(self.model) | data))

    def _shown(self) -> list[str]:
        """Where no measures were chosen, the two main built-in ones and the user's own."""
        if self.measure_names[: len(BUILT_IN_MEASURES)] != list(BUILT_IN_MEASURES):
            return self.measure_names
        return ["availability", "mtsf", *self.measure_names[len(BUILT_IN_MEASURES) :]]

    def _headline(self) -> list[str]:
        methods = ", ".join(sorted(set(self.methods) - {""})) or "none"
        return [
            title(self.model),
            f"{len(self):,} points. Method: {methods}.{unit_note(self.model)}",
        ]

    def _tables(self) -> list[Table]:
        shown, values, errors = self._shown(), self.measures, self.errors
        rows = [list(map(figure, point)) for point in self._points[: len(self)].tolist()]
        for row, cells in enumerate(rows):
            numbers = (figure(values[name][row], errors[name][row], 7) for name in shown)
            cells += ["failed"] * len(shown) if row in self.failures else numbers
        worst = [margin(float(np.fmax.reduce(errors[name], initial=0))) for name in shown]
        footer = [*[""] * (len(self.axes) - 1), "largest error", *worst]
        tables = [Table("", [*self.axes, *shown], [*rows, footer], 0)]
        if self.failures:
            reasons = [
                [", ".join(rows[row][: len(self.axes)]), why]
                for row, why in list(self.failures.items())[:10]
            ]
            tables.append(Table("Failed points", [", ".join(self.axes), "reason"], reasons, 2))
        return tables
