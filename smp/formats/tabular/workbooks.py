"""The cells of an xlsx workbook, as text."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator

from smp.errors import Fault, ModelError
from smp.formats.files import MOST_BYTES

Lines = list[tuple[int, list[str]]]
DATE = "#DATE "  # marks a cell that the spreadsheet holds as a date or a time
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=.([A-Z]+\d+:[A-Z]+\d+)")


def sheets_with(data: bytes, file: str, what: str, holds: Callable[[Lines], bool]) -> Lines:
    """The one sheet that holds `what`. If none does, the first."""
    try:
        sheets = dict(_sheets_of(data, file))
    except ModelError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise ModelError(
            Fault(f"this is not a readable workbook ({error}); save it as .xlsx", file)
        ) from None
    found = [name for name, rows in sheets.items() if holds(rows)]
    if len(found) > 1:
        names = " and ".join(f"'{name}'" for name in found[:2])
        raise ModelError(Fault(f"the sheets {names} both hold {what}; keep one to a file", file))
    return sheets[found[0]] if found else next(iter(sheets.values()), [])


def _sheets_of(data: bytes, file: str) -> Iterator[tuple[str, Lines]]:
    import openpyxl

    if (
        sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        > 4 * MOST_BYTES
    ):
        raise ModelError(Fault(f"a workbook may unpack to {4 * MOST_BYTES // 10**6} MB", file))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
            for only in (True, False)
        ]
        for values, formulas in zip(*(book.worksheets for book in books)):
            values.reset_dimensions()
            formulas.reset_dimensions()
            with values._get_source() as sheet:
                source = sheet.read()
            cells = list(values.iter_rows(values_only=True))
            written = formulas.iter_rows(values_only=True) if _FORMULA.search(source) else cells
            rows = [(n, list(map(_cell, *line))) for n, line in enumerate(zip(cells, written), 1)]
            _fill_merged(rows, source)
            yield values.title, rows


class Spanned(str):
    """The text of a merged cell, in one of the further cells that it covers."""


def _fill_merged(rows: Lines, source: bytes) -> None:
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


def _cell(value: object, formula: object) -> str:
    if value is None:
        return "" if formula is None else "#UNCALCULATED FORMULA"
    return (
        f"{DATE}{value}"
        if hasattr(value, "isoformat")
        else str(value).removesuffix(".0" * isinstance(value, float))
    )
