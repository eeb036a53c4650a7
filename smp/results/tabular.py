"""Results that are also one table of numbers, for pandas or a spreadsheet."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from smp.arrays import plain_data
from smp.formats.files import PathLike, csv_text, write_atomically
from smp.tables import Displayed


class Tabular(Displayed):
    _is_indexed: ClassVar[bool] = True  # whether the first column names the rows

    def _columns(self) -> Mapping[str, Any]:
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """Convert the main table of the result to a DataFrame. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            The table. The class of the result says what its rows are.

        Examples
        --------
        >>> list(smp.solve(smp.load("post-repair")).to_pandas())
        ['value', 'error', 'method']
        """
        import pandas

        frame = pandas.DataFrame(self._columns())
        return frame.set_index(frame.columns[0]) if self._is_indexed else frame

    def to_csv(self, path: PathLike) -> None:
        """Write the table that `to_pandas` gives as a CSV file, with every digit.

        Parameters
        ----------
        path : str or path
            The file to write. It is replaced only once the new one is complete.

        Examples
        --------
        >>> smp.transient(smp.load("post-repair"), [1, 10]).to_csv("curves.csv")
        """
        columns = self._columns()
        write_atomically(path, csv_text(list(columns), zip(*map(plain_data, columns.values()))))


def by_name(heading: str, **columns: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Columns from dicts that share their keys, after a first column that holds the keys."""
    names = list(next(iter(columns.values())))
    return {heading: names} | {key: [each[n] for n in names] for key, each in columns.items()}
