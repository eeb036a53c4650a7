"""A CSV file, a workbook or a DataFrame: a table of transitions, or a matrix."""

from __future__ import annotations

import csv
import io
from typing import Any

from smp.errors import Fault, ModelError
from smp.formats.tabular.cells import DELIMITERS
from smp.formats.tabular.matrices import corner_of, matrix_model
from smp.formats.tabular.transitions import header_place, table_model
from smp.formats.tabular.workbooks import Lines, sheets_with
from smp.model.model import Model

_NO_HEADER = (
    "no header row was found; a table needs the columns 'from' and 'to', and 'rate' or 'law', and "
    "a matrix needs the same states along its top and down its side"
)


def _model(readings: dict[str, Lines], file: str) -> Model:
    """From the rows under each delimiter."""
    for delimiter, rows in readings.items():
        if header_place(rows) is not None:
            return table_model(rows, file, delimiter)
    corners = {mark: own for mark, rows in readings.items() if (own := corner_of(rows))}
    if not corners:
        raise ModelError(Fault(_NO_HEADER, file, 1))
    mark = max(corners, key=lambda own: len(readings[own][corners[own].row][1]) - corners[own].row)
    return matrix_model(readings[mark], file, mark, corners[mark])


def read_csv(text: str, file: str) -> Model:
    readings = {}
    for delimiter in [mark for mark in DELIMITERS if mark in text]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            readings[delimiter] = [(reader.line_num, cells) for cells in reader]
        except csv.Error as error:
            raise ModelError(
                Fault(f"this is not a readable table ({error})", file, reader.line_num)
            ) from None
        if header_place(readings[delimiter]) is not None:
            break
    return _model(readings, file)


def read_xlsx(data: bytes, file: str) -> Model:
    def holds(rows: Lines) -> bool:
        return header_place(rows) is not None or corner_of(rows) is not None

    return _model({"": sheets_with(data, file, "transitions", holds)}, file)


def read_frame(frame: Any) -> Model:
    """Its header is line 1, as it would be in a file."""
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [list(map(str, row)) for row in (frame.columns, *cells)]
    labels = [str(frame.index.name or ""), *map(str, frame.index)]
    plain, labelled = list(enumerate(rows, 1)), [[own, *row] for own, row in zip(labels, rows)]
    is_labelled = header_place(plain) is None and set(labels[1:]) & set(rows[0])
    return _model({"": list(enumerate(labelled, 1)) if is_labelled else plain}, "DataFrame")
