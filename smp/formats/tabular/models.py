"""A CSV file, a workbook or a DataFrame as a model: a table of transitions, or a matrix."""

from __future__ import annotations

import math
from typing import Any

from smp.formats.tabular.matrices import MatrixTable, corner_of
from smp.formats.tabular.sheets import Sheet, best_sheet, sheets_of
from smp.formats.tabular.transitions import TransitionTable, header_of
from smp.model.model import ModelData

_NO_HEADER = (
    "no header row was found; a table needs the columns 'from' and 'to', and 'rate' or "
    "'distribution', and a matrix needs the same states along its top and down its side"
)


def _model(sheets: list[Sheet]) -> ModelData:
    has_table = any(map(header_of, sheets))

    def score(sheet: Sheet) -> float:
        if header_of(sheet):
            return math.inf
        corner = None if has_table and not sheet.name else corner_of(sheet)
        return corner.size if corner else 0

    sheet = best_sheet(sheets, "transitions", score)
    if header := header_of(sheet):
        return TransitionTable(sheet, header).read()
    if corner := corner_of(sheet):
        return MatrixTable(sheet, corner).read()
    raise sheet.error(1, _NO_HEADER)


def read_table(data: bytes, file: str, encoding: str | None = None) -> ModelData:
    return _model(sheets_of(data, file, encoding))


def read_frame(frame: Any) -> ModelData:
    """Read a DataFrame as a model. Its header counts as line 1, as it would in a file."""
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [list(map(str, row)) for row in (frame.columns, *cells)]
    labels = [str(frame.index.name or ""), *map(str, frame.index)]
    plain = Sheet("DataFrame", list(enumerate(rows, 1)).__iter__)
    labelled = [(line, [label, *row]) for (line, row), label in zip(plain.rows(), labels)]
    needs_labels = labels[0] or (header_of(plain) is None and set(labels[1:]) & set(rows[0]))
    return _model([Sheet("DataFrame", labelled.__iter__) if needs_labels else plain])
