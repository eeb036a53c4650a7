"""The cells of an xlsx workbook, as the text that the spreadsheet shows."""

from __future__ import annotations

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from typing import Any

from smp.errors import ErrorMessage, ModelError
from smp.formats.files import MOST_BYTES
from smp.formats.tabular.units import stated_unit

Row = tuple[int, list[str]]  # its line, and its cells
DATE = "#DATE "  # marks a cell that the spreadsheet holds as a date
_MOST_UNPACKED_BYTES = 4 * MOST_BYTES
_LAST_YEAR_OF_A_DURATION = 1909  # a "date" until then, shown as a time alone, is a count of days
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=.([A-Z]+\d+:[A-Z]+\d+)")
_LITERAL = re.compile(r'"([^"]*)"|\\(.)')


class Spanned(str):
    """The text of a merged cell, in one of the further cells that it covers."""


def worksheets(data: bytes, file: str) -> dict[str, list[Row]]:
    """The rows of each sheet, by its name."""
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(part.file_size for part in parts) <= _MOST_UNPACKED_BYTES:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return dict(_worksheets(data))
        message = f"a workbook may unpack to {_MOST_UNPACKED_BYTES // 10**6} MB; save it as CSV"
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        message = f"this is not a readable workbook ({error}); save it as .xlsx"
    raise ModelError(ErrorMessage(message, file))


def _worksheets(data: bytes) -> Iterator[tuple[str, list[Row]]]:
    import openpyxl

    books = [
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
        for only in (True, False)
    ]
    for values, formulas in zip(*(book.worksheets for book in books)):
        values.reset_dimensions()
        formulas.reset_dimensions()
        with values._get_source() as sheet:
            source = sheet.read()
        written = formulas.iter_rows(values_only=True) if _FORMULA.search(source) else iter(())
        rows = []
        for line, cells in enumerate(values.iter_rows(), 1):
            texts = [_text(cell, books[0].epoch) for cell in cells]
            for place, (cell, formula) in enumerate(zip(cells, next(written, ()))):
                # A formula whose result is an empty text has the type "str".
                if cell.value is None and formula is not None and cell.data_type != "str":
                    texts[place] = "#UNCALCULATED FORMULA"
            rows.append((line, texts))
        _fill_merged(rows, source)
        yield values.title, rows


def _fill_merged(rows: list[Row], source: bytes) -> None:
    """A merged cell holds for all that it spans. openpyxl's streaming reader leaves merges out."""
    from openpyxl.utils.cell import range_boundaries

    width = max((len(cells) for _, cells in rows), default=0)
    spans = _MERGED.findall(source)
    for left, top, right, bottom in (range_boundaries(span.decode()) for span in spans):
        covered = [cells for _, cells in rows[top - 1 : bottom]]
        if covered and left <= len(covered[0]):
            text, right = covered[0][left - 1], min(right, width)
            for cells in covered:
                cells += [""] * (right - len(cells))
                cells[left - 1 : right] = [Spanned(text)] * (right - left + 1)
            covered[0][left - 1] = text


@lru_cache(maxsize=1024)
def _shown_with(number_format: str) -> tuple[bool, str]:
    """Whether a format shows a hundred times its number, and the unit that it writes after it."""
    positive = number_format.split(";")[0]
    is_percentage = "%" in _LITERAL.sub("", positive)
    after = re.sub(r'^(?:"[^"]*"|[^0#G])*', "", positive)
    suffix = "".join(quoted + escaped for quoted, escaped in _LITERAL.findall(after)).strip()
    is_unit = suffix == "%" or stated_unit(suffix)
    return is_percentage, "%" * is_percentage + f" {suffix.removeprefix('1')}" * bool(is_unit)


def _text(cell: Any, epoch: dt.datetime) -> str:
    value = cell.value
    if value is None or isinstance(value, (str, bool, dt.time)):
        return "" if value is None else str(value)
    if isinstance(value, dt.datetime) and value.year <= _LAST_YEAR_OF_A_DURATION:
        from openpyxl.utils.datetime import to_excel

        if not re.search("[dy]", _LITERAL.sub("", cell.number_format).lower()):
            value = dt.timedelta(days=to_excel(value, epoch))
    if isinstance(value, dt.timedelta):
        return f"{value.days} days {value - dt.timedelta(value.days)}"
    if isinstance(value, dt.date):
        return f"{DATE}{value}"
    is_percentage, suffix = _shown_with(cell.number_format)
    text = f"{Decimal(repr(value)).scaleb(2):f}" if is_percentage else str(value).removesuffix(".0")
    return text + suffix
