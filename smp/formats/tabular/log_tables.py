"""The columns of a log, found in a CSV file, a workbook or a DataFrame."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Indices, Mask
from smp.errors import ModelError, listing
from smp.expressions.syntax import excerpt
from smp.expressions.time_units import time_unit_of
from smp.formats.files import PathLike, read_bytes
from smp.formats.tabular.cells import folded
from smp.formats.tabular.headings import Heading, Vocabulary
from smp.formats.tabular.sheets import Body, Sheet, best_sheet, filled, sheets_of
from smp.formats.tabular.titles import Titles
from smp.formats.tabular.workbooks import DATE, Row

MOST_LOG_BYTES = 500_000_000
# Where a table has several headings for one role, the first here wins.
_NAMES = {
    "unit": "unit, unit id, unit no, unit number, asset, asset id, machine, machine id, "
    "equipment, serial, serial number, system, subject, item, id",
    "time": "time, timestamp, time stamp, datetime, date time, date/time, date and time, t, "
    "elapsed time, operating time, event time, event timestamp",
    "date": "date, event date, date of event, entry date, inspection date, visit date, "
    "observation date",
    "time of day": "time of day, clock time, hour",
    "am/pm": "am/pm, am pm, ampm",
    "time zone": "time zone, timezone, tz, utc offset",
    "time unit": "time unit, time units, unit of time",
    "state": "state, new state, status, condition, grade",
    "event": "event, clock, tag",
    "age": "age",
}
TIMES = ("time", "date", "time of day")
_VOCABULARY = Vocabulary(_NAMES, measured=(*TIMES, "age"))
_PARTS = ("year", "month", "day", "minute", "second", "am/pm")  # roles that are joined into TIMES
_NAMED_BY_ITS_UNIT = re.compile(r"(?:(?:elapsed|operating|running|run|service) )?(\w\w+)")
_CLOCK_OF_AN_AGE = re.compile(r"\(\s*([^,]+?)\s*(?:\)\s*(.*)|,\s*(.*)\))")


class Column(NamedTuple):
    heading: Heading
    cells: Any  # a list of text; a DataFrame's times may be an array


@dataclass
class LogTable:
    """A log's columns by their roles. The role of a clock's age is `age(clock)`."""

    sheet: Sheet
    header_line: int | None
    lines: Indices
    columns: dict[str, Column]
    titles: Titles

    def __post_init__(self) -> None:
        self._join("date", ("year", "month", "day"), "-")
        if "minute" in self.columns:
            self._join("time of day", ("time of day", "minute", "second"), ":")
        if "am/pm" in self.columns:
            clock = next(role for role in ("time of day", "time", "date") if role in self.columns)
            self._join(clock, (clock, "am/pm"), " ")

    def _join(self, role: str, parts: Sequence[str], separator: str) -> None:
        """Replace the columns that each hold part of a date or a time by one column."""
        if not (columns := [self.columns.pop(part) for part in parts if part in self.columns]):
            return
        rows = zip(*(column.cells for column in columns))
        cells = [separator.join(map(_two_digits, row)).rstrip(separator) for row in rows]
        heading = columns[0].heading
        if parts[0] == "year":
            heading = Heading(heading.text, "date", role, "yyyy-mm-dd")
        self.columns[role] = Column(heading, cells)

    def keep(self, rows: Mask) -> None:
        if not rows.all():
            self.lines = self.lines[rows]
            for role, (heading, cells) in self.columns.items():
                kept = list(compress(cells, rows)) if isinstance(cells, list) else cells[rows]
                self.columns[role] = Column(heading, kept)

    def warn(self, row: int, message: str) -> None:
        self.sheet.warn(int(self.lines[row]), message)

    def ignore(self, role: str, reason: str) -> None:
        if column := self.columns.pop(role, None):
            message = f"the column {excerpt(column.heading.text)} was ignored, since {reason}"
            self.sheet.warn(self.header_line, message)


def _two_digits(cell: str) -> str:
    whole = cell.strip().removesuffix(".0")
    return whole.zfill(2) if whole.isdigit() else whole


def _heading(cell: str) -> Heading:
    heading = _VOCABULARY.heading(cell)
    if heading.role == "age" and (match := _CLOCK_OF_AN_AGE.fullmatch(heading.note)):
        return heading._replace(role=f"age({folded(match[1])})", note=match[2] or match[3] or "")
    unit = _NAMED_BY_ITS_UNIT.fullmatch(heading.name)
    if not heading.role and unit and time_unit_of(unit[1]):
        note = re.search(r"[(\[].*", cell)
        return heading._replace(role="time", note=note[0] if note else unit[1])
    return heading


def _headings(header: Iterable[str]) -> list[Heading]:
    """`year` or `minute` heads elapsed times, or part of a date, as the other headings show."""
    headings = list(map(_heading, header))
    names, roles = {heading.name for heading in headings}, dict[str, str]()
    has_time = any(_VOCABULARY.roles.get(name) == "time" for name in names)
    if any(heading.role == "date" for heading in headings):
        roles = dict.fromkeys(["year", "month", "day", "week"], "")
    elif names >= {"year", "month"} and ("day" in names or not has_time):
        roles = {name: name for name in ("year", "month", "day")}
    if "hour" in names and names & {"minute", "min"}:
        roles |= {"minute": "minute", "min": "minute", "second": "second", "sec": "second"}
    return [heading._replace(role=roles.get(heading.name, heading.role)) for heading in headings]


def _missing(header: Iterable[str]) -> list[str]:
    roles = {"time" if heading.role in TIMES else heading.role for heading in map(_heading, header)}
    return [role for role in ("unit", "time", "state") if role not in roles]


def _header_of(sheet: Sheet) -> Row:
    """The row that comes nearest to being a header."""
    return min(sheet.head, key=lambda row: len(_missing(row[1])), default=(1, []))


def _column_indices(sheet: Sheet, line: int | None, header: Sequence[str]) -> dict[str, int]:
    """The index of each role's column. The other columns are named in a warning."""
    if missing := _missing(header):
        has = f"; it has {listing(map(excerpt, filled(header)))}" if filled(header) else ""
        message = f"a log needs the columns 'unit', 'time' and 'state', and lacks '{missing[0]}'"
        raise sheet.error(line, f"{message}{has}. Rename a column, or add it")
    headings, ranks = _headings(header), {name: k for k, name in enumerate(_VOCABULARY.roles)}
    indices: dict[str, int] = {}
    for rank, index in sorted((ranks.get(h.name, len(ranks)), k) for k, h in enumerate(headings)):
        role = headings[index].role
        if role and role != "age":
            other = headings[indices.setdefault(role, index)]
            if indices[role] != index and ranks.get(other.name, len(ranks)) == rank:
                both = f"{excerpt(other.text)} and {excerpt(headings[index].text)}"
                raise sheet.error(line, f"the column '{role}' is given twice, as {both}; keep one")
    unused = [h for index, h in enumerate(headings) if h.text and index not in indices.values()]
    sheet.ignore_columns(line, [heading.text for heading in unused if heading.role != "age"])
    for heading in (heading for heading in unused if heading.role == "age"):
        sheet.warn(
            line,
            f"the column {excerpt(heading.text)} was ignored, since it names no clock; if units "
            "were not new at their first rows, head it with the clock, as in 'age(life)'",
        )
    return indices


def log_in_file(path: PathLike, encoding: str | None, states: Collection[str]) -> LogTable:
    """Read a log's columns from a file. The model's `states` help to detect the encoding."""
    data = read_bytes(path, MOST_LOG_BYTES, "a log", "fit a part of its units")
    sheets = sheets_of(data, str(path), encoding, states)
    del data
    sheet = best_sheet(
        sheets, "a log", lambda candidate: 1 - len(_missing(_header_of(candidate)[1]))
    )
    header_line, header = _header_of(sheet)
    indices = _column_indices(sheet, header_line, header)
    body = Body(sheet, (header_line, header), indices["state"])
    pick, flat, lines = itemgetter(*indices.values()), list[str](), []
    for line, cells in body:
        flat += pick(cells)
        lines.append(line)
    columns = {}
    for k, (role, index) in enumerate(indices.items()):
        cells = flat[k :: len(indices)]
        if role in TIMES:
            cells = [cell.removeprefix(DATE).strip() for cell in cells]
        columns[role] = Column(_heading(header[index]), cells)
    return LogTable(sheet, header_line, np.array(lines, int), columns, Titles(sheet, body.texts()))


def _cells_of(column: Any, may_stay_an_array: bool) -> Any:
    has_zone = getattr(getattr(column, "dtype", None), "tz", None)
    if has_zone and may_stay_an_array:
        column = column.dt.tz_convert(None)
    values = np.asarray(column, None if hasattr(column, "dtype") else object)
    if may_stay_an_array and values.dtype.kind in "iufmM":
        return values
    cells = (column if values.dtype.kind in "mM" else values).astype(object).tolist()
    texts = ["" if cell is None else str(cell).strip() for cell in cells]
    return ["" if text in ("nan", "<NA>", "NaT") else text for text in texts]


def log_in_frame(frame: Any) -> LogTable:
    """From a DataFrame, or any mapping of headings to columns. Rows are numbered from 0."""
    if not hasattr(frame, "items"):
        raise ModelError("a log is the name of a file, a DataFrame, or a mapping of columns")
    if hasattr(frame, "reset_index") and (
        _missing(map(str, frame)) or any(n and n not in frame for n in frame.index.names)
    ):
        frame = frame.reset_index()
    sheet, pairs = Sheet(None), [(str(heading), column) for heading, column in frame.items()]
    indices = _column_indices(sheet, None, [heading for heading, _ in pairs])
    timing = indices.keys() & {*TIMES, *_PARTS, "time zone", "time unit"}
    columns = {
        role: Column(_heading(pairs[k][0]), _cells_of(pairs[k][1], timing == {role}))
        for role, k in indices.items()
    }
    if len({len(column.cells) for column in columns.values()}) > 1:
        raise ModelError("the columns of the log differ in length; make them alike")
    return LogTable(sheet, None, np.arange(len(columns["unit"].cells)), columns, Titles(sheet, []))
