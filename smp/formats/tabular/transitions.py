"""A table of transitions, with a row for each, as a model."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from smp.errors import Fault, ModelError, listing, nearest
from smp.expressions.syntax import clean_name, excerpt, narrowed
from smp.formats.reader import checked
from smp.formats.tabular.cells import (
    BLANK,
    MOST_TITLE_ROWS,
    Numerals,
    has_unit,
    heading_of,
    untitled,
)
from smp.formats.tabular.units import HeadingUnit, heading_unit
from smp.formats.tabular.workbooks import Lines, Spanned
from smp.model.model import Model
from smp.model.parts import State
from smp.statespace.restating import NO_STATUSES

_COLUMNS = {
    "from": ("from", "source", "from state", "state from"),
    "to": ("to", "target", "to state", "state to", "destination"),
    "rate": ("rate", "transition rate", "failure rate"),
    "law": ("law", "distribution"),
    "clock": ("clock",),
    "holding": ("holding", "holding time"),
    "mean time": ("mean time", "mean", "mean duration", "mean time to transition"),
    "mttf": ("mttf", "mean time to failure"),
    "mtbf": ("mtbf", "mean time between failures"),
    "mttr": ("mttr", "mean time to repair"),
    "probability": ("probability", "prob", "p"),
    "from status": ("from status", "status from", "source status", "status"),
    "to status": ("to status", "status to", "target status"),
    "tags": ("tags", "tag"),
    "label": ("label",),
    "": ("", "note", "notes", "comment", "comments", "description", "id", "#"),
}
_HEADINGS = {heading: column for column, headings in _COLUMNS.items() for heading in headings}
_LAWS, _MEANS = ("law", "clock", "holding"), ("mean time", "mttf", "mtbf", "mttr")
_NUMBERS = ("rate", "probability", *_LAWS, *_MEANS)
_UNIT_OF_A_STATE = re.compile(r"[(\[]|(state|name|unit|text)s?:?$")
_NO_UNIT = re.compile(r"[-–—]?|λ|μ|lambda|mu|exp\w*\.?|const\w*\.?|text|law|optional|if any|name")
_PURE = re.compile(r"%|percent|per cent|in %|1|0 ?(-|–|\.\.+|to|,) ?1|share|fraction|p")
_JOINS = re.compile(r"[ _,/]")


def _split(cell: str) -> tuple[str, str]:
    """A heading's name, and its unit: in brackets, or as in `rate per hour` and `MTTR h`."""
    cell, name = narrowed(clean_name(cell)), heading_of(cell)
    if bracket := re.search(r"[(\[].*", cell, re.DOTALL):
        return name, bracket[0]
    for join in [] if name in _HEADINGS else list(_JOINS.finditer(cell[:40]))[::-1]:
        name, unit = heading_of(cell[: join.start()]), cell[join.start() :].replace("_", " ")
        if _HEADINGS.get(name) in _NUMBERS and (
            heading_unit(unit := unit.strip(" ,")) or re.match(r"%|/|per |in ", unit.lower())
        ):
            return name, unit
    return heading_of(cell), ""


def _is_unit(cell: str) -> bool:
    """Whether a cell says something like 1/h, [h], per year or %, and is no number or law."""
    cell = narrowed(cell).strip("()[] ")
    return "=" not in cell and not re.search(r"\w\(|^[\d.,eE+\-*/^ ]*\d\s*%?$", cell)


def header_place(rows: Lines) -> int | None:
    for place, (_, cells) in enumerate(rows[:MOST_TITLE_ROWS]):
        if {"from", "to"} <= {_HEADINGS.get(heading_of(cell)) for cell in cells}:
            return place
    return None


def _is_row_of_units(record: dict[str, str]) -> bool:
    ends = [record.get(end, "-").lower() for end in ("from", "to")]
    has_no_states = all(BLANK.fullmatch(end) or _UNIT_OF_A_STATE.match(end) for end in ends)
    return has_no_states and all(_is_unit(record[key]) for key in _NUMBERS if key in record)


def table_model(rows: Lines, file: str, delimiter: str) -> Model:
    return _Table(rows, file, delimiter).model()


class _Table:
    def __init__(self, rows: Lines, file: str, delimiter: str) -> None:
        self.file, self.faults = file, list[Fault]()
        place = header_place(rows) or 0
        self.result = untitled(rows[:place], file)
        line, header = rows[place]
        header = ["" if isinstance(cell, Spanned) else cell for cell in header]
        columns = [self._column(line, cell) for cell in header]
        for column in sorted({c for c in columns if c and columns.count(c) > 1}):
            self.note(line, f"the column '{column}' is given twice; keep one")
        self.rows = list(self._records(rows[place + 1 :], header, columns))
        units = {c: _split(cell)[1] for c, cell in zip(columns, header)}
        if self.rows and _is_row_of_units(self.rows[0][1]):
            units |= self.rows.pop(0)[1]
        plain = ("rate", "probability", *_MEANS)
        self.numerals = Numerals(
            " ".join(r.get(k, "") for _, r in self.rows for k in plain), delimiter
        )
        used = {key: units[key] for key in _NUMBERS if any(key in r for _, r in self.rows)}
        self._heed_percentages(used.get("probability", ""))
        self.units = {
            key: own for key, text in used.items() if (own := self._unit(line, key, text))
        }
        self._choose_unit(line, [key for key in used if key != "probability"])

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

    def _heed_percentages(self, unit: str) -> None:
        shares = [record for _, record in self.rows if "probability" in record]
        # A spreadsheet shows 0.9 as 90%, under the same heading as a typed 90.
        if re.search("%|cent", unit) and any(
            re.match(r"0*([2-9]|1\d|1[.,]0*[1-9])(?!.*[%eE/])", r["probability"]) for r in shares
        ):
            for record in shares:
                record["probability"] = record["probability"].removesuffix("%") + "%"

    def _unit(self, line: int, key: str, text: str) -> HeadingUnit | None:
        unit, bare = heading_unit(text), text.strip("()[] ").lower()
        if _NO_UNIT.fullmatch(bare) or (key == "probability" and _PURE.fullmatch(bare)):
            return None
        may_scale = key not in (*_LAWS, "probability")
        if (
            unit
            and unit.is_rate == (key in ("rate", "probability"))
            and (may_scale or unit.scale == 1)
        ):
            return unit
        examples = {"rate": "1/h, per year or FIT", "probability": "% or none"}
        self.note(
            line,
            f"{excerpt(text.strip('()[] '))} is not a unit that the column '{key}' can have; write "
            f"{examples.get(key, 'min, h, days or years')}, or remove it",
        )
        return None

    def _choose_unit(self, line: int, timed: list[str]) -> None:
        """That of the laws, which are not converted; else of a mean time; else of the rates."""
        units, model = self.units, self.result
        ranked = [
            units[key].time for key in (*_LAWS, *_MEANS, "rate", "probability") if key in units
        ]
        if len({units[key].time for key in _LAWS if key in units}) > 1:
            self.note(
                line, "the columns of laws differ in unit; use one, or write deterministic(90 min)"
            )
        in_cells = any(
            has_unit(re.sub(r"(?<=\d),(?=\d)", ".", r.get(key, "")))
            for _, r in self.rows
            for key in timed
        )
        if not (ranked or in_cells):
            return
        model.time_unit = f"{[*ranked, 'hour'][0]}s"
        is_plain = all(own.given("1", model.time_unit) == "1" for own in units.values())
        bare = [key for key in timed if key not in units]
        if in_cells or not is_plain:
            taken = f", as is any plain number under {listing(bare)}" * bool(bare)
            message = (
                f"the table's units were converted; the results are in {model.time_unit}{taken}"
            )
            model._notes.append(f"{self.file}:{line}: {message}")

    def note(self, line: int, message: str) -> None:
        self.faults.append(Fault(message, self.file, line))

    def _column(self, line: int, cell: str) -> str:
        heading = _split(cell)[0]
        if heading not in _HEADINGS:
            hint = nearest(heading, [column for column in _COLUMNS if column])
            if hint.startswith("did"):
                self.note(line, f"there is no column {excerpt(cell)}; {hint}")
            else:
                self.result._notes.append(
                    f"{self.file}:{line}: the column {excerpt(cell)} was ignored"
                )
        return _HEADINGS.get(heading, "")

    def _cell(self, line: int, key: str, cell: str) -> str:
        try:
            text = self.numerals.plain(cell, key in _MEANS)
        except ModelError as error:
            self.note(line, str(error))
            return cell
        if key in self.units and key in ("rate", *_MEANS) and not has_unit(text):
            return self.units[key].given(text, self.result.time_unit)
        return text

    def _causes(self, line: int, record: dict[str, str], is_drawn: bool) -> dict[str, Any]:
        found = {key: self._cell(line, key, record[key]) for key in _NUMBERS if key in record}
        if means := [found.pop(key) for key in _MEANS if key in found]:
            if len(means) > 1 or found.keys() - {"probability"}:
                self.note(line, "this row has a mean time and another time or rate; keep one")
            found |= (
                {"law": f"exponential(mean={means[0]})"}
                if is_drawn
                else {"rate": f"1/({means[0]})"}
            )
        if "law" in found:
            found["holding" if is_drawn else "clock"] = found.pop("law")
        return found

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
                self.note(line, "this row needs a rate, a mean time, a law or a probability")
            else:
                arrows.append((line, record))
        return arrows

    def model(self) -> Model:
        model, statuses, arrows = self.result, dict[str, tuple[int, str]](), self._sound_rows()
        drawn = {
            r.get("from")
            for _, r in self.rows
            if "probability" in r and r.keys() & {"law", *_MEANS}
        }
        if arrows and all(r.keys() & set(_NUMBERS) == {"probability"} for _, r in arrows):
            model.step = "1"
            model._notes.append(
                f"{self.file}: the table has probabilities alone, so it is read as a stepped "
                "chain, in which each move takes one unit of time"
            )
        elif "probability" in self.units:
            self.note(1, "a probability has a unit of time only in a table of probabilities alone")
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
                f"up; add the columns 'from status' and 'to status', or {NO_STATUSES}"
            )
        for line, record in arrows:
            options = self._causes(line, record, record["from"] in drawn)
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
