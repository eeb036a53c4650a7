"""The columns of a log, found in a CSV file, a workbook or a DataFrame."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Indices
from smp.errors import Fault, ModelError, listing
from smp.expressions.syntax import clean_name, excerpt, narrowed
from smp.expressions.time_units import time_unit_of
from smp.formats.decoding import decode
from smp.formats.files import PathLike, read_bytes
from smp.formats.tabular.cells import DELIMITERS, MOST_TITLE_ROWS, folded, heading_of
from smp.formats.tabular.workbooks import DATE, Spanned, sheets_with

MOST_LOG_BYTES = 500_000_000
# Where a table has several headings for one column, the first here wins.
_HEADINGS = {
    "unit": "unit, unit id, unit no, unit number, asset, asset id, machine, machine id, "
    "equipment, serial, serial number, system, subject, item, id",
    "time": "time, timestamp, time stamp, datetime, date time, date/time, date and time, t",
    "date": "date",
    "state": "state, new state, status, condition, grade",
    "event": "event, clock, tag",
}
_AGE = re.compile(r"age\s*\((.+)\)", re.IGNORECASE)
Row = tuple[int, list[str]]


class Columns(NamedTuple):
    """By role: unit, time, date, state, event, or age(clock)."""

    file: str | None
    lines: Indices
    headings: dict[str, str]
    cells: dict[str, Any]  # lists of text; a DataFrame's times may be an array
    delimiter: str = ""
    notes: Sequence[str] = ()


def _roles(header: Sequence[str]) -> dict[str, list[int]]:
    names, found = [heading_of(cell) for cell in header], {}
    for role, headings in _HEADINGS.items():
        if name := next((own for own in headings.split(", ") if own in names), None):
            found[role] = [place for place, own in enumerate(names) if own == name]
    units = [k for k, name in enumerate(names) if len(name) > 1 and time_unit_of(name)]
    if units and not {"time", "date"} & set(found):
        found["time"] = units
    for place, cell in enumerate(header):
        if age := _AGE.fullmatch(narrowed(clean_name(cell))):
            found.setdefault(f"age({folded(age[1])})", []).append(place)
    return found


def _missing(header: Sequence[str]) -> list[str]:
    roles = {"time" if role == "date" else role for role in _roles(header)}
    return [role for role in ("unit", "time", "state") if role not in roles]


def _header_of(rows: Iterable[Row]) -> Row:
    """The row that comes nearest to being a header."""
    return min(islice(rows, MOST_TITLE_ROWS), key=lambda r: len(_missing(r[1])), default=(1, []))


def _places(header: Row, file: str | None) -> dict[str, int]:
    line, cells = header
    if missing := _missing(cells):
        has = f"; it has {listing(excerpt(cell) for cell in cells)}" * bool(cells)
        message = f"a log needs the columns 'unit', 'time' and 'state', and lacks '{missing[0]}'"
        raise ModelError(Fault(f"{message}{has}. Rename a column, or add it", file, line))
    roles = {
        role: [place for place in places if not isinstance(cells[place], Spanned)] or places
        for role, places in _roles(cells).items()
    }
    for role in (role for role, places in roles.items() if len(places) > 1):
        raise ModelError(Fault(f"the column '{role}' is given twice; keep one", file, line))
    return {role: places[0] for role, places in roles.items()}


def _picked(rows: Iterable[Row], header: Row, file: str) -> Columns:
    places, width = _places(header, file), len(header[1])
    pick, flat, lines = itemgetter(*places.values()), list[str](), []
    for line, cells in rows:
        if line <= header[0]:
            continue
        if len(cells) != width:
            if any(cell.strip() and not isinstance(cell, Spanned) for cell in cells[width:]):
                message = "this row has more cells than the header; put quotes round any comma"
                raise ModelError(Fault(message, file, line))
            cells = cells + [""] * width
        flat += pick(cells)
        lines.append(line)
    columns = {role: flat[k :: len(places)] for k, role in enumerate(places)}
    headings = {role: header[1][place] for role, place in places.items()}
    return Columns(file, np.array(lines, int), headings, columns)


def _csv_rows(data: bytes, delimiter: str, file: str) -> Iterator[Row]:
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        message = f"this is not a readable table ({error})"
        raise ModelError(Fault(message, file, reader.line_num)) from None


def _from_workbook(data: bytes, file: str) -> Columns:
    sheets = sheets_with(data, file, "a log", lambda rows: not _missing(_header_of(rows)[1]))
    found = _picked(sheets, _header_of(sheets), file)
    for role in {"time", "date"} & set(found.cells):
        found.cells[role] = [cell.removeprefix(DATE) for cell in found.cells[role]]
    return found


def columns_in_file(path: PathLike, encoding: str | None, known_states: Collection[str]) -> Columns:
    data, file = read_bytes(path, MOST_LOG_BYTES, "a log", "fit a part of its units"), str(path)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, file)
    text, notes = decode(data, file, encoding, known_states)
    data = text.encode()
    del text
    headers = {mark: _header_of(_csv_rows(data, mark, file)) for mark in DELIMITERS}
    delimiter = min(headers, key=lambda mark: len(_missing(headers[mark][1])))
    found = _picked(_csv_rows(data, delimiter, file), headers[delimiter], file)
    return found._replace(delimiter=delimiter, notes=notes)


def _cells_of(column: Any, may_be_numbers: bool) -> Any:
    if getattr(getattr(column, "dtype", None), "tz", None):
        column = column.dt.tz_convert(None)
    values = np.asarray(column, None if hasattr(column, "dtype") else object)
    if may_be_numbers and values.dtype.kind in "iufmM":
        return values
    cells = ["" if cell is None else str(cell) for cell in values.tolist()]
    return ["" if cell in ("nan", "<NA>", "NaT") else cell for cell in cells]


def columns_in_frame(frame: Any) -> Columns:
    """Of a DataFrame, or any mapping of headings to columns. Rows are numbered from 0."""
    if not hasattr(frame, "items"):
        raise ModelError("a log is the name of a file, a DataFrame, or a mapping of columns")
    if hasattr(frame, "reset_index") and _missing(list(map(str, frame))):
        frame = frame.reset_index()
    pairs = [(str(heading), column) for heading, column in frame.items()]
    places = _places((0, [heading for heading, _ in pairs]), None)
    cells = {role: _cells_of(pairs[k][1], role in ("time", "date")) for role, k in places.items()}
    if len(set(map(len, cells.values()))) > 1:
        raise ModelError("the columns of the log differ in length; make them alike")
    headings = {role: pairs[place][0] for role, place in places.items()}
    return Columns(None, np.arange(len(cells["unit"])), headings, cells)
