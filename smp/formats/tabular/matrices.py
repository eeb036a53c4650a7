"""A square table with the states along both edges, as a Markov or a stepped model."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices
from smp.errors import Fault, ModelError, nearest
from smp.expressions import evaluation
from smp.expressions.quantities import converted
from smp.expressions.syntax import clean_name, excerpt, narrowed, parse
from smp.formats.reader import checked
from smp.formats.tabular.cells import BLANK, MOST_TITLE_ROWS, Numerals, folded, has_unit, untitled
from smp.formats.tabular.units import HeadingUnit, heading_unit
from smp.formats.tabular.workbooks import Lines, Spanned
from smp.model.model import Model
from smp.rounding import SHARE_ROUNDING, is_remainder
from smp.statespace.restating import NO_STATUSES

_ASIDES = ("sum", "total", "row sum", "row total", "check", "status", "note", "notes", "comment")
_NUMERAL = re.compile(r"[-+−]?[\d.,]+([eE][-+]?\d+)?%?")
_PERCENT = 100
_NEAR_EDGE = 4  # columns, among which the labels of the rows are sought, or else in the last


class Corner(NamedTuple):
    """Where a matrix begins: its header's place among the rows, and the column of its labels."""

    row: int
    column: int


def _key(label: str) -> str:
    return folded(label) or label.strip()


def corner_of(rows: Lines) -> Corner | None:
    """The first row whose cells, for the most part, also run down a column under it."""
    for place, (_, header) in enumerate(rows[:MOST_TITLE_ROWS]):
        labels = {_key(c) for c in header if c.strip() and not isinstance(c, Spanned)}
        below = [cells for _, cells in rows[place + 1 : place + 2 * len(header) + 3]]
        across, edges = labels - set(_ASIDES), {*range(_NEAR_EDGE), len(header) - 1}
        for column in sorted(edges) if len(labels) > 1 else ():
            down = [_key(cells[column]) for cells in below if len(cells) > max(column, 1)]
            shared = across & set(down)
            if 2 * len(shared) >= len(across) and len(shared) > 1 - (len(across) <= 3):
                return Corner(place, column)
    return None


class _Matrix:
    def __init__(self, rows: Lines, file: str, delimiter: str, corner: Corner) -> None:
        self.file, (self.line, header) = file, rows[corner.row]
        self.model = untitled(rows[: corner.row], file)

        def labels_first(cells: list[str]) -> list[str]:
            k = corner.column
            return [*(cells[k : k + 1] or [""]), *cells[:k], *cells[k + 1 :]]

        body = [(n, labels_first(cells)) for n, cells in rows[corner.row + 1 :]]
        header = labels_first(header)
        self.body = [
            (n, cells)
            for n, cells in body
            if any(map(str.strip, cells[1:] or [""]))
            or (cells and _key(cells[0]) in map(_key, header[1:]))
        ]
        names = {_key(cells[0]) for _, cells in self.body}
        if _key(header[0]) in names - {""}:  # R leaves out the corner
            header = ["", *header]
        self.header = header
        self.body = [
            (n, cells)
            for n, cells in self.body
            if _key(cells[0]) not in _ASIDES
            or _key(cells[0]) in {*map(_key, header)} - {"sum", "total"}
        ]
        self.names = [clean_name(cells[0]) for _, cells in self.body]
        self.columns = self._columns()
        self.unit = self._unit([cell for _, cells in rows[: corner.row] for cell in cells])
        self.cells = [
            [narrowed(cells[k]).strip() if k < len(cells) else "" for k in self.columns]
            for _, cells in self.body
        ]
        self.numerals = Numerals(" ".join(cell for row in self.cells for cell in row), delimiter)

    def fault(self, line: int, message: str) -> ModelError:
        return ModelError(Fault(message, self.file, line))

    def _columns(self) -> list[int]:
        """The column of each row's state."""
        exact = {clean_name(cell) for cell in self.header} >= set(self.names)
        key = clean_name if exact else _key
        labels, found = [key(cell) for cell in self.header], dict[int, str]()
        for (line, cells), name in zip(self.body, self.names):
            if not name:
                raise self.fault(line, "this row has no state in its first cell; name it")
            if labels[1:].count(key(name)) != 1:
                hint = (
                    "keep one"
                    if key(name) in labels[1:]
                    else nearest(name, filter(None, self.header[1:]))
                )
                raise self.fault(line, f"the matrix needs one column for the row '{name}'; {hint}")
            if (column := labels.index(key(name), 1)) in found:
                raise self.fault(line, f"the row '{name}' is given twice; keep one")
            if any(map(_NUMERAL.fullmatch, map(str.strip, cells[len(self.header) :]))):
                raise self.fault(line, "this row has more cells than the header; quote any comma")
            found[column] = name
        for column, cell in enumerate(self.header[1:], 1):
            if column in found or not cell.strip() or _key(cell) in _ASIDES:
                continue
            if any(
                _NUMERAL.fullmatch("".join(own[column : column + 1]).strip())
                for _, own in self.body
            ):
                raise self.fault(self.line, f"the column {excerpt(cell)} has no row; add one")
            self.model._notes.append(f"{self.file}: the column {excerpt(cell)} was ignored")
        return list(found)

    def _unit(self, titles: list[str]) -> HeadingUnit | None:
        for cell in (self.header[0], *titles):
            for inner in re.findall(r"[(\[]([^)\]]*)|\b((?:per|in) [^,;()]*)", narrowed(cell)):
                is_letter = cell is not self.header[0] and len("".join(inner)) < 2  # as in Pump (A)
                if not is_letter and (unit := heading_unit("".join(inner))):
                    return unit
                if cell is self.header[0] and inner[0].strip() not in ("", "%", "-"):
                    raise self.fault(
                        self.line, f"there is no unit {excerpt(inner[0])}; write 1/h, say"
                    )
        return None

    def _entry(self, line: int, cell: str) -> tuple[str, float]:
        if not cell or cell == "." or BLANK.fullmatch(cell):
            return "0", 0.0
        try:
            text = self.numerals.plain(cell)
            if self.unit and self.unit.is_rate and not has_unit(text):
                text = self.unit.given(text, self.model.time_unit)
            plain = converted(text, self.model.time_unit, ())[0]
            evaluation.check(parse(plain), ())
            if not np.isfinite(value := evaluation.number(plain, {})):
                raise ModelError("it must be finite")
        except ModelError as error:
            raise self.fault(line, f"{excerpt(cell)} is not a number: {error}") from None
        return text, value

    def _total(self, values: Floats) -> float:
        """What every row sums to: 0 for a generator, or else 1 or 100."""

        def misfits(table: Floats, total: float) -> Indices:
            sums, sizes = table.sum(axis=1), np.abs(table).sum(axis=1)
            return np.flatnonzero((np.abs(sums - total) > SHARE_ROUNDING * sizes) & (sizes > 0))

        totals = (0,) if (values < 0).any() else (1, _PERCENT)
        total = min(totals, key=lambda own: len(misfits(values, own)))
        for row in misfits(values, total)[:1]:
            what = f"the row '{self.names[row]}' sums to {values[row].sum():.10g}"
            remedy = (
                "each row must sum to 0 for a generator, with minus its rates on the diagonal, or "
                "to 1 for one step of a chain"
            )
            for own in (own for own in totals if not len(misfits(values.T, own))):
                remedy = (
                    f"the columns sum to {own} and the rows do not. A row holds the moves out of a "
                    "state, so transpose the matrix"
                )
            raise self.fault(self.body[row][0], f"{what}; {remedy}")
        return total

    def _add_states(self) -> None:
        columns = [k for k, cell in enumerate(self.header) if _key(cell) == "status"]
        column = next((own for own in columns if own and own not in self.columns), None)
        for (line, cells), name in zip(self.body, self.names):
            status = cells[column].strip() if column and column < len(cells) else ""
            try:
                self.model.add_state(name, status or "up")
            except ModelError as error:
                raise self.fault(line, str(error)) from None
            self.model._lines["states", name] = line
        if column is None:
            self.model._notes.append(f"{self.file}: every state is taken as up; {NO_STATUSES}")

    def read(self) -> Model:
        model = self.model
        if self.unit or any(has_unit(cell) for row in self.cells for cell in row):
            model.time_unit = f"{self.unit.time if self.unit else 'hour'}s"
        entries = [
            [self._entry(n, cell) for cell in row] for (n, _), row in zip(self.body, self.cells)
        ]
        values = np.array([[value for _, value in row] for row in entries])
        values[is_remainder(values, np.abs(values).max(axis=1, keepdims=True))] = 0
        for row, column in np.argwhere((values < 0) & ~np.eye(len(values), dtype=bool))[:1]:
            message = f"the entry from '{self.names[row]}' to '{self.names[column]}' is negative"
            raise self.fault(self.body[row][0], f"{message}; only a generator's diagonal may be")
        total = self._total(values)
        if total and self.unit and (self.unit.word or self.unit.scale != 1) and self.unit.is_rate:
            raise self.fault(self.line, "the unit is that of a rate, but the rows sum to 1, not 0")
        if total:
            model.step = f"{self.unit.scale:g}" if self.unit else "1"
            model._notes.append(
                f"{self.file}: the rows sum to {total}, so the matrix is one step of a chain"
            )
        self._add_states()
        for row, column in np.argwhere(values > 0).tolist():
            text = (
                entries[row][column][0]
                if total < _PERCENT
                else f"{values[row, column] / total:.15g}"
            )
            model._lines["transitions", len(model.transitions)] = self.body[row][0]
            rate, share = (None, text) if total else (text, None)
            model.add_transition(self.names[row], self.names[column], rate=rate, probability=share)
        return checked(model, [])


def matrix_model(rows: Lines, file: str, delimiter: str, corner: Corner) -> Model:
    return _Matrix(rows, file, delimiter, corner).read()
