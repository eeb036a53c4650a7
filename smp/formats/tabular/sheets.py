"""The rows of a CSV file or a workbook, and which of them hold data."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice

from smp.errors import ErrorMessage, ModelError, listing
from smp.expressions.syntax import excerpt
from smp.formats.decoding import decode
from smp.formats.tabular.cells import is_total, spreadsheet_error
from smp.formats.tabular.workbooks import Row, Spanned, worksheets

DELIMITERS = ",;\t|"
MOST_TITLE_ROWS = 100
_PROSE = re.compile(r"[^\W\d]{2}\W+\w|^[#*]")
_MARKDOWN_RULE = re.compile(r":?-{2,}:?|:-+:?|-+:")


@dataclass
class Sheet:
    """One reading of a file: a worksheet, or text split at one delimiter."""

    file: str | None  # None for a table that is given in Python
    rows: Callable[[], Iterable[Row]] = tuple
    delimiter: str = ""
    name: str = ""  # of a worksheet
    warnings: list[str] = field(default_factory=list)
    what: str = "log"  # the name in messages of a table that is no file

    @cached_property
    def head(self) -> list[Row]:
        """The rows among which the header is sought."""
        return list(islice(self.rows(), MOST_TITLE_ROWS))

    def error_message(self, line: int | None, message: str) -> ErrorMessage:
        if self.file is None and line is not None:
            return ErrorMessage(f"row {line} of the {self.what}: {message}")
        return ErrorMessage(message, self.file, line)

    def error(self, line: int | None, message: str) -> ModelError:
        return ModelError(self.error_message(line, message))

    def warn(self, line: int | None, message: str) -> None:
        if (warning := str(self.error_message(line, message))) not in self.warnings:
            self.warnings.append(warning)

    def ignore_columns(self, line: int | None, headings: Collection[str]) -> None:
        names = ", ".join(map(excerpt, headings))
        if len(headings) == 1:
            self.warn(line, f"the column {names} was ignored")
        elif headings:
            self.warn(line, f"the columns {names} were ignored")

    def ignore_unnamed(self, line: int, column: int, cell: str) -> None:
        message = f"column {column + 1} has no heading, so it was ignored; it holds {excerpt(cell)}"
        self.warn(line, message)

    def ignore_totals(self, line: int, label: str) -> None:
        self.warn(line, f"the row {excerpt(label)} was taken to hold totals, and was left out")


def filled(cells: Iterable[str]) -> list[str]:
    """The cells that hold something. A merged one counts once."""
    return [cell.strip() for cell in cells if cell.strip() and not isinstance(cell, Spanned)]


def _csv_rows(data: bytes, delimiter: str, file: str) -> Iterator[Row]:
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if not (delimiter == "|" and _is_markdown_rule(cells)):
                yield reader.line_num, cells
    except csv.Error as error:
        message = f"this is not a readable table ({error}); save it as CSV again"
        raise ModelError(ErrorMessage(message, file, reader.line_num)) from None


def _is_markdown_rule(cells: list[str]) -> bool:
    return len(parts := filled(cells)) > 1 and all(map(_MARKDOWN_RULE.fullmatch, parts))


def sheets_of(
    data: bytes, file: str, encoding: str | None, expected: Collection[str] = ()
) -> list[Sheet]:
    """Every reading of a file. `expected` are names that help to detect its encoding."""
    if data.startswith(b"PK\x03\x04") or file.lower().endswith((".xlsx", ".xlsm")):
        book = worksheets(data, file) or [("", [], [])]
        return [Sheet(file, rows.__iter__, "", name, warnings) for name, rows, warnings in book]
    text, warnings = decode(data, file, encoding, expected)
    data = text.encode()
    return [
        Sheet(file, partial(_csv_rows, data, mark, file), mark, warnings=list(warnings))
        for mark in [mark for mark in DELIMITERS if mark in text] or DELIMITERS[0]
    ]


def best_sheet(sheets: list[Sheet], what: str, score: Callable[[Sheet], float]) -> Sheet:
    """The reading with the highest score. A positive score says that a sheet holds `what`."""
    scores = list(map(score, sheets))
    best = sheets[scores.index(max(scores))]
    if best.name:
        holding = [f"'{sheet.name}'" for sheet, points in zip(sheets, scores) if points > 0]
        if len(holding) > 1:
            names = " and ".join(holding[:2])
            raise best.error(None, f"the sheets {names} both hold {what}; keep one to a file")
        others = (sheet for sheet in sheets if sheet is not best)
        unread = [excerpt(s.name) for s in others if any(filled(cells) for _, cells in s.rows())]
        if unread:
            best.warn(None, f"only the sheet {excerpt(best.name)} was read, not {listing(unread)}")
    return best


class Body:
    """The rows of data under a header, each as long as the header.

    Empty rows and repeated headers are passed over, and rows of totals are left out with a
    warning. After one pass, `texts` gives the lines of text above and below the table. `key` is a
    column that every row of data fills.
    """

    def __init__(self, sheet: Sheet, header: Row, key: int) -> None:
        self.sheet, (self.line, self.header), self.key = sheet, header, key
        self.unnamed = [column for column, cell in enumerate(self.header) if not filled([cell])]
        self.footnotes = list[Row]()
        self._reported = set[int]()

    def texts(self) -> list[Row]:
        return [row for row in self.sheet.head if row[0] < self.line] + self.footnotes

    def __iter__(self) -> Iterator[Row]:
        width, key, heading = len(self.header), self.key, self.header[self.key]
        for line, cells in self.sheet.rows():
            if line <= self.line:
                continue
            cell = cells[key] if len(cells) == width else ""
            if not (type(cell) is str and cell.strip() and cell != heading):
                cells = self._padded(cells)
                if not self._is_data(line, cells):
                    continue
            if self.unnamed or len(cells) > width:
                self._check_unnamed(line, cells)
            if self.footnotes:  # they did not end the table after all
                yield from self.footnotes
                self.footnotes = []
            yield line, cells

    def _padded(self, cells: list[str]) -> list[str]:
        """The row at the header's length, without the text of headings that are merged into it."""
        cells = cells + [""] * (len(self.header) - len(cells))
        pairs = zip(cells, self.header)
        cleared = ["" if isinstance(c, Spanned) and c == heading else c for c, heading in pairs]
        return cleared + cells[len(cleared) :]

    def _is_data(self, line: int, cells: list[str]) -> bool:
        texts = list(dict.fromkeys(cell.strip() for cell in cells if cell.strip()))
        if not texts or filled(cells) == filled(self.header):
            return False
        lacks_key = cells[self.key].strip() in ("", "-", texts[0])
        if lacks_key and is_total(texts[0]):
            self.sheet.ignore_totals(line, texts[0])
            return False
        is_prose = _PROSE.search(texts[0]) and not spreadsheet_error(texts[0])
        if lacks_key and len(texts) == 1 and is_prose:
            self.footnotes.append((line, cells))
            return False
        return True

    def _check_unnamed(self, line: int, cells: list[str]) -> None:
        for column in (*self.unnamed, *range(len(self.header), len(cells))):
            if not filled(cells[column : column + 1]):
                continue
            is_last = not filled(self.header[column:])
            may_be_decimals = is_last and self.sheet.delimiter == "," and cells[column][0].isdigit()
            if self.sheet.delimiter and (column >= len(self.header) or may_be_decimals):
                raise self.sheet.error(
                    line,
                    "this row has more cells than the header; put quotes round a distribution or "
                    f"a number that holds {self.sheet.delimiter!r}",
                )
            if column not in self._reported:
                self._reported.add(column)
                self.sheet.ignore_unnamed(line, column, cells[column])
