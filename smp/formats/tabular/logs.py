"""A log of units, times and states, put in order. It knows nothing of the model's graph."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask
from smp.errors import Fault, ModelError, nearest
from smp.expressions.syntax import clean_name, narrowed
from smp.expressions.time_units import time_unit_of
from smp.formats.tabular.cells import BLANK, heading_of
from smp.formats.tabular.dates import CLOCK, ORDERS, CellError
from smp.formats.tabular.log_tables import Columns, columns_in_file, columns_in_frame
from smp.formats.tabular.log_times import counted_from_epoch, numbers_of, times_of


class Labels(NamedTuple):
    """A column of text: each row's place among the distinct names."""

    codes: Indices
    names: list[str]

    def at(self, row: int) -> str:
        return self.names[int(self.codes[row])]

    def where(self, test: Callable[[str], object]) -> Mask:
        return np.array([bool(test(name)) for name in self.names], bool)[self.codes]

    def take(self, rows: Indices | Mask) -> Labels:
        return Labels(self.codes[rows], self.names)


def _labels(cells: Sequence[str], key: Callable[[str], str] = str) -> Labels:
    """Cells with the same `key` are one, under the first spelling."""
    places: dict[str, int] = {}
    names, codes = list[str](), {}
    for cell in dict.fromkeys(cells):
        # The apostrophe keeps a spreadsheet from running the text.
        name = re.sub(r"^'(?=[=+@-])", "", clean_name(cell))
        codes[cell] = places.setdefault(key(name), len(places))
        names += [name] * (len(places) > len(names))
    return Labels(np.fromiter(map(codes.__getitem__, cells), int, len(cells)), names)


def _unit_key(name: str) -> str:
    return re.sub(r"^(\d+)[.,]0$", r"\1", narrowed(name).casefold())


@dataclass(frozen=True)
class Log:
    """Rows are in the order of units, then of times, then of the file."""

    file: str | None
    lines: Indices
    units: Labels
    times: Floats
    states: Labels
    events: Labels
    ages: dict[str, Floats]  # by the clock that the column names; NaN where it is empty
    resolution: float
    notes: list[str]

    @property
    def is_first(self) -> Mask:
        return np.asarray(np.diff(self.units.codes, prepend=-1) != 0)

    def fault(self, row: int, message: str) -> Fault:
        return _fault(self.file, int(self.lines[row]), f"unit '{self.units.at(row)}': {message}")

    def take(self, rows: Indices) -> Log:
        return replace(
            self,
            lines=self.lines[rows],
            units=self.units.take(rows),
            times=self.times[rows],
            states=self.states.take(rows),
            events=self.events.take(rows),
            ages={clock: ages[rows] for clock, ages in self.ages.items()},
        )


def _fault(file: str | None, line: int, message: str) -> Fault:
    return Fault(message, file, line) if file else Fault(f"row {line} of the log: {message}")


def _is_empty(name: str) -> bool:
    # A state may well be called "none".
    return not name or (bool(BLANK.fullmatch(name)) and name.lower() not in ("none", "null"))


def _time_column(table: Columns) -> tuple[Any, str]:
    """Its cells and its heading. A date and a time of day make one."""
    role = "time" if "time" in table.cells else "date"
    cells = table.cells[role]
    if not isinstance(cells, list):
        return cells, table.headings[role]
    cells = list(map(str.strip, cells))
    if role == "time" and "date" in table.cells and any(map(CLOCK.fullmatch, cells[:100])):
        days = (str(day).strip().replace("T00:", " 00:") for day in table.cells["date"])
        cells = [f"{day.split(' 00:00')[0]} {clock}".strip() for day, clock in zip(days, cells)]
    return cells, table.headings[role]


def _unit_in(heading: str) -> str:
    inner = re.search(r"[(\[](?:in )?([^)\]]*)", narrowed(heading))
    return inner[1].strip() if inner else heading * bool(time_unit_of(heading_of(heading)))


def _kept_rows(
    table: Columns, units: Labels, states: Labels, times: Any, may_lack_states: bool
) -> tuple[Mask, str, list[str]]:
    """The rows that hold data; the unit that a row under the header gives; and notes."""
    no_unit, no_state = units.where(_is_empty), states.where(_is_empty)
    no_time = np.array([not t for t in times], bool) if isinstance(times, list) else times != times
    kept = ~(no_state & no_time)
    kept &= ~(
        units.where(clean_name(table.headings["unit"]).__eq__)
        & states.where(clean_name(table.headings["state"]).__eq__)
    )
    unit, notes = "", []
    for first in np.flatnonzero(kept)[: isinstance(times, list)].tolist():
        is_label = no_unit[first] or units.at(first)[0] in "(["
        if is_label and not re.search(r"\d", times[first]) and not no_time[first]:
            kept[first], unit = False, times[first].strip("()[] -–")
    skipped = no_state & ~no_unit & (no_time | may_lack_states)
    for row in np.flatnonzero(skipped)[:1]:
        message = f"rows with no state were left out: {skipped.sum():,}, of which this is the first"
        notes.append(str(_fault(table.file, table.lines[row], message)))
    kept &= ~skipped
    for role, lacking in (("unit", no_unit), ("state", no_state), ("time", no_time)):
        for row in np.flatnonzero(kept & lacking)[:1]:
            message = f"this row has no {role}; fill it in, or remove the row"
            raise ModelError(_fault(table.file, int(table.lines[row]), message))
    if not kept.any():
        raise ModelError(
            Fault("the log has no rows; give one for each entry to a state", table.file)
        )
    return kept, unit, notes


def _ages(cells: Sequence[str], delimiter: str) -> Floats:
    given = np.array([not _is_empty(cell.strip()) for cell in cells])
    places, ages = np.flatnonzero(given), np.full(len(cells), np.nan)
    try:
        found = numbers_of([cells[place].strip() for place in places.tolist()], delimiter)
    except CellError as error:
        raise CellError(int(places[error.place]), str(error)) from None
    if found is not None and not found[1]:
        ages[given] = found[0]
    for place in np.flatnonzero(given & ~((ages >= 0) & (ages < np.inf)))[:1].tolist():
        raise CellError(place, "an age must be a plain number, 0 or more, in the model's unit")
    return ages


def read_log(
    source: Any,
    time_unit: str,
    dates: str | None,
    may_lack_states: bool,
    encoding: str | None = None,
    known_states: Collection[str] = (),
) -> Log:
    """From a file, a DataFrame or a mapping. `dates` is the order of day, month and year."""
    if dates is not None and dates not in ORDERS:
        raise ModelError(f"there is no order of dates '{dates}'; {nearest(dates, ORDERS)}")
    is_file = isinstance(source, (str, os.PathLike))
    table = columns_in_file(source, encoding, known_states) if is_file else columns_in_frame(source)
    units, states = _labels(table.cells["unit"], _unit_key), _labels(table.cells["state"])
    events = _labels(table.cells.get("event", [""] * len(table.lines)))
    cells, heading = _time_column(table)
    kept, unit, notes = _kept_rows(table, units, states, cells, may_lack_states)
    cells = list(compress(cells, kept)) if isinstance(cells, list) else cells[kept]
    lines = table.lines[kept]
    unit = unit or _unit_in(heading)
    try:
        times = times_of(cells, unit, time_unit, table.delimiter, dates)
        if not unit and (counted := counted_from_epoch(times.values)):
            if re.search("date|stamp", heading_of(heading)):
                times = times_of(cells, counted, time_unit, table.delimiter, dates)
            elif time_unit_of(counted) != time_unit_of(time_unit):
                notes.append(
                    f"the times look like dates that are counted in {counted}, but were read in "
                    f"the model's unit; to have them converted, head the column 'time ({counted})'"
                )
        ages = {
            role[4:-1]: _ages(list(compress(column, kept)), table.delimiter)
            for role, column in table.cells.items()
            if role.startswith("age(")
        }
    except CellError as error:
        raise ModelError(_fault(table.file, int(lines[error.place]), str(error))) from None
    columns = units.take(kept), times.values, states.take(kept), events.take(kept)
    log = Log(table.file, lines, *columns, ages, times.resolution, [*table.notes, *notes])
    # A file that runs from new to old has the rows of one instant that way round too.
    steps = np.diff(log.times[np.argsort(log.units.codes, kind="stable")])
    steps = steps[np.diff(np.sort(log.units.codes)) == 0]
    places = -lines if (steps <= 0).all() and (steps < 0).any() else lines
    return log.take(np.lexsort((places, log.times, log.units.codes)))
