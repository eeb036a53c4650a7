"""A table of transitions, from CSV or xlsx, as a model."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from smp.errors import Fault, ModelError, nearest
from smp.expressions.syntax import clean_name, excerpt, narrowed
from smp.expressions.time_units import time_unit_of
from smp.formats.cells import BLANK, DELIMITERS, MOST_TITLE_ROWS, heading_of
from smp.formats.reader import checked
from smp.formats.workbooks import Lines, Spanned, sheets_with
from smp.model.model import Model
from smp.model.parts import State

_COLUMNS = {
    "from": ("from", "source", "from state", "state from"),
    "to": ("to", "target", "to state", "state to", "destination"),
    "rate": ("rate", "transition rate"),
    "law": ("law", "distribution"),
    "clock": ("clock",),
    "holding": ("holding", "holding time"),
    "probability": ("probability", "prob", "p"),
    "from status": ("from status", "status from", "source status", "status"),
    "to status": ("to status", "status to", "target status"),
    "tags": ("tags", "tag"),
    "label": ("label",),
    "": ("", "note", "notes", "comment", "comments", "description", "id", "#"),
}
_HEADINGS = {heading: column for column, headings in _COLUMNS.items() for heading in headings}
_NUMBERS = ("rate", "probability", "law", "clock", "holding")
_UNIT_OF_A_STATE = re.compile(r"[(\[]|(state|name|unit|text)s?:?$")
_FIT_WORDS = {"fit", "fits", "fpmh", "million"}
_NO_HEADER = (
    "no header row was found; a table needs the columns 'from' and 'to', and 'rate' or 'law'"
)


def _times_in(unit: str) -> set[str]:
    words = set(re.findall(r"[a-z]+", unit.lower()))
    found = {*filter(None, map(time_unit_of, words)), *["FIT"] * bool(words & _FIT_WORDS)}
    return found | ({"scaled"} if found and re.search(r"\d\d|\de", unit) else set())


def _is_unit(cell: str) -> bool:
    """Whether a cell says something like 1/h, [h], per year or %, and is no number or law."""
    cell = narrowed(cell).strip("()[] ")
    return "=" not in cell and not re.search(r"\w\(|^[\d.,eE+\-*/^ ]*\d\s*%?$", cell)


def _header_place(rows: Lines) -> int | None:
    for place, (_, cells) in enumerate(rows[:MOST_TITLE_ROWS]):
        if {"from", "to"} <= {_HEADINGS.get(heading_of(cell)) for cell in cells}:
            return place
    return None


def read_csv(text: str, file: str) -> Model:
    for delimiter in DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, cells) for cells in reader]
        except csv.Error as error:
            raise ModelError(
                Fault(f"this is not a readable table ({error})", file, reader.line_num)
            ) from None
        if _header_place(rows) is not None:
            return _Table(rows, file, delimiter).model()
    raise ModelError(Fault(_NO_HEADER, file, 1))


def read_xlsx(data: bytes, file: str) -> Model:
    rows = sheets_with(data, file, "transitions", lambda own: _header_place(own) is not None)
    if _header_place(rows) is None:
        raise ModelError(Fault(_NO_HEADER, file, 1))
    return _Table(rows, file, "").model()


def _is_row_of_units(record: dict[str, str]) -> bool:
    ends = [record.get(end, "-").lower() for end in ("from", "to")]
    has_no_states = all(BLANK.fullmatch(end) or _UNIT_OF_A_STATE.match(end) for end in ends)
    return has_no_states and all(_is_unit(record[key]) for key in _NUMBERS if key in record)


class _Table:
    def __init__(self, rows: Lines, file: str, delimiter: str) -> None:
        self.file, self.faults = file, list[Fault]()
        place = _header_place(rows) or 0
        titles = [cell.strip() for _, cells in rows[:place] for cell in cells if cell.strip()]
        self.result = Model(next((t for t in titles if not t.startswith("sep=")), Path(file).stem))
        self.result._file = file
        line, header = rows[place]
        header = ["" if isinstance(cell, Spanned) else cell for cell in header]
        columns = [self._column(line, cell) for cell in header]
        for column in sorted({c for c in columns if c and columns.count(c) > 1}):
            self.note(line, f"the column '{column}' is given twice; keep one")
        self.rows = list(self._records(rows[place + 1 :], header, columns))
        units = {c: "".join(re.findall(r"[(\[].*", cell)) for c, cell in zip(columns, header)}
        if self.rows and _is_row_of_units(self.rows[0][1]):
            units |= self.rows.pop(0)[1]
        self._heed_units(line, {key: units[key] for key in _NUMBERS if key in units})
        numbers = " ".join(record.get(key, "") for _, record in self.rows for key in _NUMBERS[:2])
        self.has_commas = bool(re.search(r"\d,\d", numbers))
        clear_comma = re.search(r"(?<![\d.])0,\d|\d,(\d{1,2}|\d{4,})(?![\d,])", numbers)
        self.commas_are_decimal = bool(clear_comma) or (delimiter == ";" and "." not in numbers)

    def _records(
        self, rows: Lines, header: list[str], columns: list[str]
    ) -> Iterator[tuple[int, dict[str, str]]]:
        width = max(number for number, cell in enumerate(header, 1) if cell.strip())
        for line, cells in rows:
            if any(cell.strip() and not isinstance(cell, Spanned) for cell in cells[width:]):
                self.note(
                    line,
                    "this row has more cells than the header; put quotes round a law or a number "
                    "that holds a comma",
                )
            elif cells != header:
                record = {
                    column: narrowed(cell).strip() if column in _NUMBERS else cell.strip()
                    for column, cell, heading in zip(columns, cells, header)
                    if column
                    and cell.strip()
                    and not (isinstance(cell, Spanned) and cell == heading)
                }
                # A state may well be called "none".
                record = {
                    column: cell
                    for column, cell in record.items()
                    if column in ("from", "to", "label", "tags") or not BLANK.fullmatch(cell)
                }
                if record:
                    yield line, record

    def _heed_units(self, line: int, units: dict[str, str]) -> None:
        """Percentages are read as such. Times are not converted, so a mixture gets a warning."""
        shares = [record for _, record in self.rows if "probability" in record]
        # A spreadsheet shows 0.9 as 90%, under the same heading as a typed 90.
        if "%" in units.get("probability", "") and any(
            re.match(r"0*([2-9]|1\d|1[.,]0*[1-9])(?!.*[%eE/])", r["probability"]) for r in shares
        ):
            for record in shares:
                record["probability"] = record["probability"].removesuffix("%") + "%"
        used = {key: unit for key, unit in units.items() if any(key in r for _, r in self.rows)}
        times = {time for unit in used.values() for time in _times_in(unit)}
        if len(times) > 1 or "FIT" in times:
            named = " and ".join(f"{key} in {excerpt(unit)}" for key, unit in used.items() if unit)
            self.result._notes.append(
                f"{self.file}:{line}: the table gives {named}, but units are not converted; "
                "write every rate and time in one unit of time"
            )

    def note(self, line: int, message: str) -> None:
        self.faults.append(Fault(message, self.file, line))

    def _column(self, line: int, cell: str) -> str:
        heading = heading_of(cell)
        if heading not in _HEADINGS:
            hint = nearest(heading, [column for column in _COLUMNS if column])
            if hint.startswith("did"):
                self.note(line, f"there is no column {excerpt(cell)}; {hint}")
            else:
                self.result._notes.append(
                    f"{self.file}:{line}: the column {excerpt(cell)} was ignored"
                )
        return _HEADINGS.get(heading, "")

    def _number(self, line: int, text: str) -> str:
        """A cell with its decimal commas and percent sign made plain."""
        grouped = re.search(r"(?<![\d.,])[1-9]\d{0,2}([.,])\d{3}(?![\d.,eE])", text)
        if (
            grouped
            and "[" not in text
            and (grouped[1] == ",") != self.commas_are_decimal
            and (self.has_commas or grouped[1] == ",")
        ):
            self.note(
                line,
                f"'{grouped[0]}' may be a decimal or thousands; write it without a comma or a "
                "thousands mark",
            )
            return text
        if "[" not in text or ";" in text:
            text = (
                re.sub(r"(?<=\d),(?=\d)", ".", text)
                if not re.search(r"(min|max)\(", text)
                else text
            )
        text = text.replace(";", ",")
        return f"({text[:-1].strip()})/100" if text.endswith("%") else text

    def _sound_rows(self) -> list[tuple[int, dict[str, str]]]:
        arrows = []
        for line, record in self.rows:
            spoilt = [
                cell
                for cell in record.values()
                if re.match(r"#(DATE|UNCALC|REF|DIV|N/A|VALUE|NAME|NUM)", cell)
            ]
            if spoilt:
                self.note(
                    line,
                    f"the spreadsheet has {excerpt(spoilt[0])} here; format the cell as text or a "
                    "number, and save again",
                )
            elif "from" not in record or "to" not in record:
                self.note(
                    line, "this row needs both 'from' and 'to'; fill them in, or remove the row"
                )
            elif not set(record) & set(_NUMBERS):
                self.note(line, "this row needs a rate, a law or a probability")
            else:
                arrows.append((line, record))
        return arrows

    def model(self) -> Model:
        model, statuses, arrows = self.result, dict[str, tuple[int, str]](), self._sound_rows()
        drawn = {r.get("from") for _, r in self.rows if "law" in r and "probability" in r}
        for line, record in arrows:
            self._statuses(line, record, statuses)
        for name in dict.fromkeys(clean_name(r[end]) for _, r in arrows for end in ("from", "to")):
            line, status = statuses.get(name, (1, "up"))
            try:
                model.add_state(name, status)
            except ModelError as error:
                self.note(line, str(error))
                model.states[name] = State(name, "up")
        self._note_twins(arrows)
        unstated = [name for name in model.states if name not in statuses]
        if unstated:
            model._notes.append(
                f"{self.file}: no status is given for {excerpt(', '.join(unstated))}, taken as "
                "up; add the columns 'from status' and 'to status'"
            )
        for line, record in arrows:
            options: dict[str, Any] = {
                key: self._number(line, record[key]) for key in _NUMBERS if key in record
            }
            if "law" in options:
                options["holding" if record["from"] in drawn else "clock"] = options.pop("law")
            tags = [tag for tag in re.split(r"[,;]", record.get("tags", "")) if tag.strip()]
            model._lines["transitions", len(model.transitions)] = line
            model.add_transition(
                record["from"], record["to"], tags=tags, label=record.get("label"), **options
            )
        return checked(model, self.faults)

    def _note_twins(self, arrows: list[tuple[int, dict[str, str]]]) -> None:
        spellings: dict[str, dict[str, int]] = {}
        for line, record in arrows:
            for name in (clean_name(record[end]) for end in ("from", "to")):
                spellings.setdefault(name.casefold(), {}).setdefault(name, line)
        for lines in (lines for lines in spellings.values() if len(lines) > 1):
            first, second, *_ = lines
            self.result._notes.append(
                f"{self.file}:{lines[second]}: '{second}' and '{first}' differ only in letter "
                "case, and are taken as two states; if they are one, spell them alike"
            )

    def _statuses(
        self, line: int, record: dict[str, str], statuses: dict[str, tuple[int, str]]
    ) -> None:
        for end in ("from", "to"):
            name, status = clean_name(record[end]), record.get(f"{end} status", "").lower()
            if status and statuses.setdefault(name, (line, status))[1] != status:
                first, other = statuses[name]
                self.note(
                    line, f"state '{name}' is {status} here and {other} on line {first}; keep one"
                )
