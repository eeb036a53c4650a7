"""What a cell holds: nothing, a name, a number as people write it, or a duration."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from fractions import Fraction

from smp.errors import ModelError
from smp.expressions.quantities import converted
from smp.expressions.syntax import clean_name, excerpt, narrowed
from smp.expressions.time_units import HOURS, time_unit_of

# What people write in a cell that does not apply.
BLANK = re.compile(r"n[/.]?\s?a\.?|none|null|nan|[-–—−]+", re.IGNORECASE)
_TOTAL = re.compile(r"((grand|sub|row|column) ?)?(totals?|sums?)( ?[:(].*)?|σ|∑")
_SPREADSHEET_ERROR = re.compile(r"#(DATE|UNCALC|REF|DIV|N/A|VALUE|NAME|NUM|NULL|SPILL|##)")

_SPACED_DIGITS = re.compile(r"(?<![\w.,])[1-9]\d{0,2}(?:[ \xa0\u2009\u202f'’]\d{3})+(?!\d)")
_MARKED_NUMBER = re.compile(r"(?<![\w.,])(\d*(?:[.,]\d+)+)([eE][-+]?\d)?")
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    decimal: re.compile(rf"[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d+)?")
    for decimal, group in _OTHER_MARK.items()
}
_PERCENTAGE = re.compile(r"(?<![\w.])([\d.]+(?:[eE][-+]?\d+)?)\s*%")

_CLOCK_DURATION = re.compile(
    r"(?:(\d{1,9}) ?(?:d|days?),? )?(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:[.,]\d{1,9})?))?"
)
_DURATION_PART = re.compile(r"(\d{1,9}(?:\.\d{1,9})?) ?([a-z]+),? ?")

Warn = Callable[[int, str], None]  # takes the index of a row, and a message


class CellError(Exception):
    """An error in one cell of a column. `row` is the cell's index in that column."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def folded(text: str) -> str:
    """The text without differences of letter case, spaces, hyphens and underscores."""
    return " ".join(re.sub("[_-]", " ", narrowed(clean_name(text)).casefold()).split())


def is_total(cell: str) -> bool:
    """Whether a cell labels a row or a column of totals."""
    return bool(_TOTAL.fullmatch(folded(cell)))


def spreadsheet_error(cell: str) -> str | None:
    """What to tell the user of a cell that holds an error, or a date in place of a number."""
    if not _SPREADSHEET_ERROR.match(cell):
        return None
    return (
        f"the spreadsheet has {excerpt(cell)} here; correct the cell, or format it as text or a "
        "number, and save the file again"
    )


def has_unit(text: str) -> bool:
    try:
        return converted(text, "hours", ())[0] != text
    except ModelError:
        return False  # the model's validation reports the error later


def hours_in(cell: str, counts_minutes: bool = False) -> Fraction | None:
    """The length of a duration such as `54:30`, `2 days 06:30:00` or `1 h 30 min`, or None.

    With `counts_minutes`, a duration of two parts is minutes and seconds.
    """
    if match := _CLOCK_DURATION.fullmatch(cell := cell.strip().lower()):
        days, hours, minutes, seconds = (Fraction(n.replace(",", ".")) for n in match.groups("0"))
        length = 24 * days + hours + minutes / 60 + seconds / 3600
        return length / 60 if counts_minutes and not (match[1] or match[4]) else length
    parts = [(n, time_unit_of(word)) for n, word in _DURATION_PART.findall(cell[:100])]
    if len(parts) < 2 or not all(unit for _, unit in parts) or _DURATION_PART.sub("", cell):
        return None
    return sum((Fraction(n) * HOURS[unit] for n, unit in parts if unit), Fraction())


def _without_spaces(text: str) -> str:
    return _SPACED_DIGITS.sub(lambda match: re.sub(r"\D", "", match[0]), text)


def _decimal_marks(number: re.Match[str]) -> list[str]:
    """The marks, of point and comma, that could be the decimal mark of this number."""
    digits = number[1]
    marks = re.findall("[.,]", digits)
    if len(marks) > 1:
        return [mark for mark, form in _GROUPED.items() if form.fullmatch(digits)]
    return list(_OTHER_MARK) if _MAY_BE_THOUSANDS.fullmatch(digits) and not number[2] else marks


class NumberStyle:
    """The decimal and thousands marks of a table, judged from all of its numbers.

    With `may_assume`, a comma is taken as decimal where the table suggests that without proving
    it. `assumed` then lists the numbers concerned.
    """

    def __init__(self, cells: Iterable[str], delimiter: str, may_assume: bool = False) -> None:
        self.decimal_marks, self.thousands_marks = set[str](), set[str]()
        for number in _MARKED_NUMBER.finditer(_without_spaces("\n".join(dict.fromkeys(cells)))):
            if len(marks := _decimal_marks(number)) == 1:
                self.decimal_marks.add(marks[0])
                self.thousands_marks |= set(number[1]) & {_OTHER_MARK[marks[0]]}
        self.has_semicolons = delimiter == ";"
        self.is_text = bool(delimiter)  # the numbers of a workbook come with decimal points
        self.may_assume, self.assumed = may_assume, list[str]()

    def _decimal_mark(self, digits: str, is_time: bool) -> str:
        """The decimal mark of a number such as 1,500. Times run to thousands; rates seldom do."""
        mark = "," if "," in digits else "."
        other, shown = _OTHER_MARK[mark], self.decimal_marks
        if shown == {mark} or (mark == "." and not (self.is_text or mark in self.thousands_marks)):
            return mark
        if shown == {other} and (is_time or mark in self.thousands_marks):
            return other
        if mark == "." and not shown and not (is_time and self.has_semicolons):
            return mark
        leans_to_commas = "," in shown or (self.has_semicolons and not shown)
        if mark == "," and self.may_assume and leans_to_commas:
            self.assumed.append(digits)
            return mark
        raise ModelError(
            f"'{digits}' may be a decimal or thousands; write it without a thousands mark, or "
            "with a fourth decimal"
        )

    def plain(self, cell: str, is_time: bool = False) -> str:
        """A number, expression or distribution, with decimal points and no thousands marks."""

        def rewritten(number: re.Match[str]) -> str:
            if not (marks := _decimal_marks(number)):
                raise ModelError(f"{excerpt(number[1])} is not a number; write it like 1234.5")
            mark = marks[0] if len(marks) == 1 else self._decimal_mark(number[1], is_time)
            return number[1].replace(_OTHER_MARK[mark], "").replace(",", ".") + (number[2] or "")

        text = _without_spaces(cell)
        has_list = ("[" in text or re.search(r"(min|max)\(", text)) and ";" not in text
        if not has_list:
            text = _MARKED_NUMBER.sub(rewritten, text)
        text = text.replace(";", ",")
        if text.endswith("%"):
            return f"({text[:-1].strip()})/100"
        return _PERCENTAGE.sub(r"(\1/100)", text)
