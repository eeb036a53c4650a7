"""A square table with the states along both edges, as a continuous or a discrete-time chain."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Floats, Indices
from smp.errors import ModelError, nearest
from smp.expressions import evaluation
from smp.expressions.quantities import converted
from smp.expressions.syntax import clean_name, excerpt, narrowed, parse
from smp.formats.reader import checked
from smp.formats.tabular.cells import BLANK, folded, is_total, spreadsheet_error
from smp.formats.tabular.headings import is_note
from smp.formats.tabular.model_tables import ModelTable
from smp.formats.tabular.sheets import Sheet, filled
from smp.formats.tabular.units import StatedUnit, cell_has_unit, expression_of, stated_unit
from smp.formats.tabular.workbooks import Row
from smp.model.model import ModelData
from smp.rounding import PROBABILITY_ROUNDING, is_remainder

_REMARKS = ("check", "status", "note", "notes", "comment", "comments")
_NUMERAL = re.compile(r"[-+−]?[\d.,]+([eE][-+]?\d+)?%?")
_ACCOUNTANTS_NEGATIVE = re.compile(r"\(([\d., ]+%?)\)|([\d., ]+%?)-")
_FROM, _TO = r"\b(from|source|origin|current)\b", r"\b(to|target|destination|next)\b"
_EDGE, _END = r"\b(?:row|col(?:umn)?)s?\b", f"(?:{_FROM}|{_TO})"
_LINK = r"(?:[^\w,;.]|\b(?:are|is|the|in|on|along|states?)\b)*"
_EDGE_AND_END = re.compile(f"{_EDGE}{_LINK}{_END}|{_END}{_LINK}{_EDGE}")
_PERCENT = 100
_NEAR_EDGE = 4  # columns, among which the labels of the rows are sought, or else in the last


class Corner(NamedTuple):
    """Where a matrix begins: its header, and the column of its rows' labels."""

    header: Row
    column: int
    size: int  # the labels that stand along both edges


def _key(label: str) -> str:
    return folded(label) or label.strip()


def _is_remark(label: str) -> bool:
    return _key(label) in _REMARKS or is_total(label)


def corner_of(sheet: Sheet) -> Corner | None:
    """Find the header: the first row whose cells, for the most part, also run down a column."""
    reach = len(sheet.head) + 2 * max((len(cells) for _, cells in sheet.head), default=0) + 3
    rows = [cells for _, cells in islice(sheet.rows(), reach)]
    for index, (line, header) in enumerate(sheet.head):
        labels = set(map(_key, filled(header)))
        below = rows[index + 1 : index + 2 * len(header) + 3]
        across = {label for label in labels if not _is_remark(label)}
        for column in sorted({*range(_NEAR_EDGE), len(header) - 1}) if len(labels) > 1 else ():
            down = [_key(cells[column]) for cells in below if len(cells) > max(column, 1)]
            shared = across & set(down)
            if 2 * len(shared) >= len(across) and len(shared) > 1 - (len(across) <= 3):
                return Corner((line, header), column, len(shared))
    return None


def _sources_are_columns(corner: str) -> bool | None:
    """What a corner such as `from\\to` or `from → / to ↓` says; None if it does not say."""
    text = folded(corner)
    source, target = re.search(_FROM, text), re.search(_TO, text)
    if not (source and target):
        return False if source else None
    for word, columns in (("↓", False), ("rows?", False), ("col(umn)?s?", True)):
        marks = [match.start() for match in re.finditer(rf"(?<![a-z]){word}(?![a-z])", text)]
        if len(marks) == 1:
            first, second = sorted([source, target], key=re.Match.start)
            leads = bool(text[: first.start()].strip())  # as in "rows: to, columns: from"
            is_first = marks[0] < (first.start() if leads else second.start())
            return ((first if is_first else second) is source) == columns
    return target.start() < source.start()


def _orientation_in_title(title: str) -> set[bool]:
    """Whether the columns may be the source states: both answers if unclear, none if unsaid."""
    text = folded(title)
    if match := re.search(f"({_EDGE}) ?(?:to|→|>) ?{_EDGE}", text):
        return {match[1].startswith("col")}
    if match := re.search(r"\bto ?[\\/] ?from\b|\bfrom ?[\\/] ?to\b", text):
        return {match[0].startswith("to")}
    if re.fullmatch(rf"{_END}( states?)?\W*", text):  # a heading over all the columns
        return {bool(re.match(_FROM, text))}
    pairs = [match[0] for match in _EDGE_AND_END.finditer(text)]
    answers = [("col" in pair) == bool(re.search(_FROM, pair)) for pair in pairs]
    if len(answers) > 1:
        return set(answers)
    return {False, True} if any(answers) or re.search(r"\bcol(umn|s?\b)|transpos", text) else set()


class MatrixTable(ModelTable):
    def __init__(self, sheet: Sheet, corner: Corner) -> None:
        def labels_first(cells: list[str]) -> list[str]:
            k = corner.column
            return [*(cells[k : k + 1] or [""]), *cells[:k], *cells[k + 1 :]]

        self.sheet, self.line = sheet, corner.header[0]
        self.header = labels_first(corner.header[1])
        self.texts = [row for row in sheet.head if row[0] < self.line]
        below = [(n, labels_first(cells)) for n, cells in sheet.rows() if n > self.line]
        if _key(self.header[0]) in {_key(cells[0]) for _, cells in below} - {""}:
            self.header = ["", *self.header]  # R's write.table leaves out the corner
        self.body = list(self._rows_of_states(below))
        self.names = [clean_name(cells[0]) for _, cells in self.body]
        self.columns = self._columns()
        self.status_column = self._other_columns()
        self.cells = [
            [narrowed(cells[k]).strip() if k < len(cells) else "" for k in self.columns]
            for _, cells in self.body
        ]
        for index, row in enumerate(self.cells):
            if negative := _ACCOUNTANTS_NEGATIVE.fullmatch(row[index]):
                row[index] = f"-{negative[1] or negative[2]}"
        numbers = (cell for row in self.cells for cell in row)
        super().__init__(sheet, self.line, self.texts, numbers)
        self.is_transposed = self._stated_orientation()

    def _stated_orientation(self) -> bool | None:
        """Whether the corner or a title makes the columns the source states; None if unclear."""
        stated = _sources_are_columns(self.header[0])
        is_unclear = bool(re.search(_TO, folded(self.header[0])))
        for title in self.titles.titles:
            answers = _orientation_in_title(title.text)
            is_unclear |= len(answers) > 1
            if len(answers) == 1:
                if stated not in (None, *answers):
                    raise self.sheet.error(
                        title.line,
                        f"{excerpt(title.text)} contradicts the corner or another title on whether "
                        "a row or a column holds the transitions out of a state; keep one",
                    )
                stated = answers.pop()
                self.titles.mark_used(title, "")
        return None if stated is None and is_unclear else bool(stated)

    def _rows_of_states(self, rows: list[Row]) -> Iterator[Row]:
        labels = set(map(_key, self.header[1:])) - {""}
        for line, cells in rows:
            label, held = cells[0], filled(cells)
            is_text = len(held) <= 1 or (not label.strip() and all(map(is_note, held)))
            if _key(label) in labels and not is_total(label):
                yield line, cells
            elif is_total(label):
                self.sheet.ignore_totals(line, label)
            elif _is_remark(label) or (is_text and not _NUMERAL.fullmatch("".join(held))):
                self.texts.append((line, cells))
            else:
                yield line, cells

    def _columns(self) -> list[int]:
        """The index of the column that belongs to each row's state."""
        exact = {clean_name(cell) for cell in self.header} >= set(self.names)
        key = clean_name if exact else _key
        labels, columns = [key(cell) for cell in self.header], list[int]()
        for (line, cells), name in zip(self.body, self.names):
            if not name:
                raise self.sheet.error(line, "this row has no state in its first cell; name it")
            if labels[1:].count(key(name)) != 1:
                is_repeated = key(name) in labels[1:]
                hint = "keep one" if is_repeated else nearest(name, filter(None, self.header[1:]))
                message = f"the matrix needs one column for the row '{name}'; {hint}"
                raise self.sheet.error(line, message)
            if (column := labels.index(key(name), 1)) in columns:
                raise self.sheet.error(line, f"the row '{name}' is given twice; keep one")
            if any(map(_NUMERAL.fullmatch, filled(cells[len(self.header) :]))):
                message = "this row has more cells than the header; quote any comma"
                raise self.sheet.error(line, message)
            columns.append(column)
        return columns

    def _other_columns(self) -> int | None:
        """Warn of the columns that are not read, and return the index of the status column."""
        width, ignored, status = max(len(cells) for _, cells in self.body or [(0, [])]), [], None
        for column in sorted(set(range(1, max(width, len(self.header)))) - set(self.columns)):
            heading = "".join(self.header[column : column + 1]).strip()
            held = [(n, c) for n, cells in self.body for c in filled(cells[column : column + 1])]
            if _key(heading) == "status" and status is None:
                status = column
            elif not heading:
                for line, cell in held[:1]:
                    self.sheet.ignore_unnamed(line, column, cell)
            elif not _is_remark(heading) and any(_NUMERAL.fullmatch(cell) for _, cell in held):
                message = f"the column {excerpt(heading)} has no row; add one"
                raise self.sheet.error(self.line, message)
            else:
                ignored.append(heading)
        self.sheet.ignore_columns(self.line, ignored)
        return status

    def _corner_unit(self) -> StatedUnit | None:
        text = narrowed(self.header[0])
        for note in re.findall(r"[(\[]([^)\]]*)", text):
            if unit := stated_unit(note):
                self.titles.search_too(self.line, text.replace(note, "…"))
                return unit
            if not re.fullmatch(r"|%|-|[ij]|rows?|col(umn)?s?", note.strip().lower()):
                message = f"there is no unit {excerpt(note)}; write one such as 1/h"
                raise self.sheet.error(self.line, message)
        self.titles.search_too(self.line, text)
        return None

    def _entry(self, line: int, cell: str, unit: StatedUnit | None) -> tuple[str, float]:
        if not cell or cell == "." or BLANK.fullmatch(cell):
            return "0", 0.0
        if error := spreadsheet_error(cell):
            raise self.sheet.error(line, error)
        try:
            text = expression_of(cell, self.style, unit, self.model.time_unit, is_time=False)
            plain = converted(text, self.model.time_unit or "hours", ())[0]
            evaluation.check(parse(plain), ())
            if not np.isfinite(value := evaluation.number(plain, {})):
                raise ModelError("it must be finite")
        except ModelError as error:
            raise self.sheet.error(line, f"{excerpt(cell)} is not a number: {error}") from None
        return text, value

    def _read_unit(self, is_generator: bool) -> StatedUnit | None:
        """Set the model's unit of time and its step. Returns the unit of a generator's rates."""
        stated, model = self._corner_unit(), self.model
        in_cells = any(cell_has_unit(cell) for row in self.cells for cell in row)
        if is_generator:
            rate_unit = self.titles.unit_for("rate", True, stated and stated.as_rate())
            unit = rate_unit or self.titles.any_unit()
        else:
            rate_unit, unit = None, self.titles.step_unit(stated)
            if in_cells or (unit and unit.is_rate):
                raise self.sheet.error(
                    self.line,
                    "the unit is that of a rate, but no diagonal entry is negative; put minus the "
                    "sum of each row's rates on the diagonal",
                )
            model.step = f"{unit.factor:.12g}" if unit else "1"
        if unit or in_cells:
            model.time_unit = f"{unit.time if unit else 'hour'}s"
        if in_cells and not unit:
            self.sheet.warn(self.line, "the results are in hours, and any plain number is per hour")
        self.titles.report(model.name, unit is None, uses_percent=not is_generator)
        return rate_unit

    def _orientation(self, values: Floats, is_generator: bool) -> tuple[bool, float]:
        """Whether the columns are the source states, and what each state's entries sum to."""

        def misfits(table: Floats, total: float) -> Indices:
            sums, sizes = table.sum(axis=1), np.abs(table).sum(axis=1)
            is_off = np.abs(sums - total) > PROBABILITY_ROUNDING * sizes
            return np.flatnonzero(is_off & (sizes > 0))

        def totals_met(table: Floats) -> list[int]:
            return [total for total in totals if not len(misfits(table, total))]

        totals = (0,) if is_generator else (1, _PERCENT)
        by_columns = self.is_transposed
        if by_columns is None:
            fit = [bool(totals_met(values)), bool(totals_met(values.T))]
            if all(fit) and (values != values.T).any():
                raise self.sheet.error(
                    self.line,
                    "the corner or the title leaves open whether a row or a column holds the "
                    "transitions out of a state; write 'from\\to' in the corner for rows, or "
                    "'to\\from' for columns",
                )
            by_columns = fit == [False, True]
        outflows = values.T if by_columns else values
        edge, other = ("column", "row") if by_columns else ("row", "column")
        total = min(totals, key=lambda candidate: len(misfits(outflows, candidate)))
        for state in misfits(outflows, total)[:1]:
            what = f"the {edge} '{self.names[state]}' sums to {outflows[state].sum():.10g}"
            remedy = (
                f"each {edge} must sum to 0 for a generator, with minus its rates on the "
                "diagonal, or to 1 for a discrete-time chain (DTMC)"
            )
            for candidate in totals_met(outflows.T):
                corner = "from\\to" if by_columns else "to\\from"
                remedy = (
                    f"the {other}s sum to {candidate} and the {edge}s do not. A {edge} holds the "
                    f"transitions out of a state, so transpose the matrix, or write '{corner}' in "
                    "its corner"
                )
            line = self.line if by_columns else self.body[state][0]
            raise self.sheet.error(line, f"{what}; {remedy}")
        return by_columns, total

    def _add_states(self) -> list[str]:
        """Add the states, and return the names of those that were given no status."""
        column, unstated = self.status_column, []
        for (line, cells), name in zip(self.body, self.names):
            status = "".join(cells[column : column + 1]).strip() if column else ""
            try:
                self.model.add_state(name, status or "up")
            except ModelError as error:
                raise self.sheet.error(line, str(error)) from None
            self.model.provenance.lines["states", name] = line
            if not status:
                unstated.append(name)
        return unstated

    def read(self) -> ModelData:
        model, lines = self.model, [line for line, _ in self.body]
        diagonal = (self._entry(n, self.cells[k][k], None)[1] for k, n in enumerate(lines))
        is_generator = min(diagonal, default=0) < 0
        unit = self._read_unit(is_generator)
        entries = [
            [self._entry(n, cell, unit) for cell in row] for n, row in zip(lines, self.cells)
        ]
        values = np.array([[value for _, value in row] for row in entries])
        largest = np.abs(values).max(axis=0 if self.is_transposed else 1, keepdims=True)
        values[is_remainder(values, largest)] = 0
        for row, column in np.argwhere((values < 0) & ~np.eye(len(values), dtype=bool))[:1]:
            entry = f"the entry in row '{self.names[row]}' under '{self.names[column]}'"
            message = f"{entry} is negative; only a generator's diagonal may be"
            raise self.sheet.error(lines[row], message)
        by_columns, total = self._orientation(values, is_generator)
        if total:
            edges = "columns" if by_columns else "rows"
            length = f" of {model.step} {model.time_unit}" if model.step != "1" else ""
            message = f"the {edges} sum to {total}, so the matrix is one step{length} of a DTMC"
            self.sheet.warn(None, message)
        self.warn_of_assumptions(self._add_states())
        for source, target in np.argwhere((values.T if by_columns else values) > 0).tolist():
            row, column = (target, source) if by_columns else (source, target)
            text, value = entries[row][column]
            text = text if total < _PERCENT else f"{value / total:.15g}"
            model.provenance.lines["transitions", len(model.transitions)] = lines[row]
            weight: dict[str, Any] = {"probability" if total else "rate": text}
            model.add_transition(self.names[source], self.names[target], **weight)
        return checked(model, [])
