"""The result of `sweep`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smp.arrays import Floats
from smp.errors import ModelError, nearest
from smp.formats.files import PathLike, csv_text, write_atomically
from smp.model.model import Model
from smp.model.parts import BUILT_IN_MEASURES
from smp.results.long_run import about, title, unit_note
from smp.tables import Displayed, Table, figure, margin, strict

_MOST_NOTES = 5


@dataclass(repr=False, eq=False)
class Sweep(Displayed):
    """A row for each point. `sweep[name]` is the column of a parameter or a measure."""

    model: Model
    axes: dict[str, Floats]
    measure_names: list[str]
    _points: Floats
    _values: Floats
    _errors: Floats
    methods: list[str] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)  # by row
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False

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
        return dict(zip(self.axes, self._points[: len(self)].T))

    @property
    def measures(self) -> dict[str, Floats]:
        return dict(zip(self.measure_names, self._values[: len(self)].T))

    @property
    def errors(self) -> dict[str, Floats]:
        return dict(zip(self.measure_names, self._errors[: len(self)].T))

    def __getitem__(self, name: str) -> Floats:
        columns = self.measures | self.parameters
        if name not in columns:
            raise ModelError(f"the sweep has no column '{name}'; {nearest(str(name), columns)}")
        return columns[name]

    def _header(self) -> list[str]:
        return [
            *self.axes,
            *self.measure_names,
            *(f"error of {n}" for n in self.measure_names),
            "method",
            "failure",
        ]

    def _lines(self) -> Iterator[list[float | str]]:
        for row, method in enumerate(self.methods):
            numbers = [
                x
                for table in (self._points, self._values, self._errors)
                for x in table[row].tolist()
            ]
            yield [*numbers, method, self.failures.get(row, "")]

    def to_pandas(self) -> Any:
        """The table as a DataFrame; this needs pandas, the extra of that name."""
        import pandas

        return pandas.DataFrame(self._lines(), columns=self._header())

    def to_csv(self, path: PathLike) -> None:
        write_atomically(path, csv_text(self._header(), self._lines()))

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
        return dict(
            strict(
                {
                    **about(self.model),
                    "rows": rows,
                    "interrupted": self.interrupted,
                    "warnings": self.warnings,
                }
            )
        )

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
        rows = [
            [*(figure(x) for x in self._points[row].tolist())]
            + (
                ["failed"] * len(shown)
                if row in self.failures
                else [figure(values[n][row], errors[n][row], 7) for n in shown]
            )
            for row in range(len(self))
        ]
        worst = [margin(float(np.fmax.reduce(errors[name], initial=0))) for name in shown]
        tables = [
            Table(
                "",
                [*self.axes, *shown],
                [*rows, [*[""] * (len(self.axes) - 1), "largest error", *worst]],
                0,
            )
        ]
        if self.failures:
            reasons = [
                [", ".join(rows[row][: len(self.axes)]), why]
                for row, why in list(self.failures.items())[:10]
            ]
            tables.append(Table("Failed points", [", ".join(self.axes), "reason"], reasons, 2))
        return tables
