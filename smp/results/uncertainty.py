"""The result of `uncertainty`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from smp.arrays import Floats
from smp.formats.files import PathLike, csv_text, write_atomically
from smp.results.long_run import title, unit_note
from smp.results.studies import Study
from smp.tables import Table, digits_to_show, figure, margin


@dataclass(repr=False, eq=False)
class Uncertainty(Study):
    """`measures` holds each one's `mean`, `sd`, `quantiles` and `variance_shares`.

    `errors` has the same form, and holds the half-widths of their 95% intervals.
    """

    method: str
    draws: int
    invalid_draws: int
    seed: int | None
    measures: dict[str, dict[str, Any]]
    errors: dict[str, dict[str, Any]]
    warnings: list[str]
    _inputs: dict[str, Floats]
    _values: dict[str, Floats]

    def to_dict(self) -> dict[str, Any]:
        data = super().to_dict()
        for own in (*data["measures"].values(), *data["errors"].values()):
            own["quantiles"] = {str(level): value for level, value in own["quantiles"].items()}
        return data

    def to_pandas(self) -> Any:
        """The valid draws, with a column for each uncertain parameter and each measure."""
        import pandas

        return pandas.DataFrame(self._inputs | self._values)

    def to_csv(self, path: PathLike) -> None:
        columns = self._inputs | self._values
        rows = zip(*(column.tolist() for column in columns.values()))
        write_atomically(path, csv_text(list(columns), rows))

    def _headline(self) -> list[str]:
        invalid = f", of which {self.invalid_draws:,} failed" * bool(self.invalid_draws)
        how = f"Method: {self.method}, at {self.draws:,} scrambled Sobol draws{invalid}."
        return [
            title(self.model),
            f"{how} Under each figure is its sampling error.{unit_note(self.model)}",
        ]

    def _tables(self) -> list[Table]:
        def spread(own: dict[str, Any]) -> list[float]:
            return [own["mean"], own["sd"], *own["quantiles"].values()]

        rows, shares = [], []
        for name, own in self.measures.items():
            values, errors = spread(own), spread(self.errors[name])
            digits = digits_to_show(own["mean"], own["sd"])
            rows.append([name, *(figure(*pair, digits) for pair in zip(values, errors))])
            rows.append(["", *map(margin, errors)])
            parts, doubts = own["variance_shares"], self.errors[name]["variance_shares"]
            if not any(map(math.isnan, parts.values())):
                cells = [f"{share:.1%}" for share in parts.values()]
                shares.append([name, *cells, f"± {max(doubts.values()):.1%}"])
        tables = [
            Table("Spread of each measure", ["measure", "mean", "sd", "5%", "median", "95%"], rows),
            Table(
                "Share of its variance that each parameter explains alone",
                ["measure", *self._inputs, "error"],
                shares,
            ),
        ]
        return [table for table in tables if table.rows]
