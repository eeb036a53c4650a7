"""What the readers of tables share: titles, headings and numbers as people write them."""

from __future__ import annotations

import re
from pathlib import Path

from smp.errors import ModelError
from smp.expressions.quantities import converted
from smp.expressions.syntax import clean_name, narrowed
from smp.formats.tabular.workbooks import Lines
from smp.model.model import Model

DELIMITERS = ",;\t|"
MOST_TITLE_ROWS = 100
# What people write in a cell that does not apply.
BLANK = re.compile(r"n[/.]?\s?a\.?|none|null|nan|[-–—−]+", re.IGNORECASE)


def folded(text: str) -> str:
    """Without what people vary: letter case, spaces, hyphens and underscores."""
    return " ".join(re.sub("[_-]", " ", narrowed(clean_name(text)).casefold()).split())


def heading_of(cell: str) -> str:
    """A column's name, without a unit in brackets."""
    return folded(re.sub(r"[(\[].*", "", narrowed(cell), flags=re.DOTALL))


def untitled(above: Lines, file: str) -> Model:
    """An empty model, named by the first thing above the header."""
    titles = [cell.strip() for _, cells in above for cell in cells if cell.strip()]
    model = Model(next((t for t in titles if not t.startswith("sep=")), Path(file).stem))
    model._file = file
    return model


def has_unit(text: str) -> bool:
    try:
        return converted(text, "hours", ())[0] != text
    except ModelError:
        return False  # and the fault is found with the rest


class Numerals:
    """How a table writes its numbers, judged from all of them."""

    def __init__(self, numbers: str, delimiter: str) -> None:
        self.has_commas = bool(re.search(r"\d,\d", numbers))
        clear_comma = re.search(r"(?<![\d.])0,\d|\d,(\d{1,2}|\d{4,})(?![\d,])", numbers)
        clear_point = re.search(r"(?<![\d.])0\.\d|\d\.(\d{1,2}|\d{4,})(?![\d.])", numbers)
        self.may_group_by_points = delimiter == ";" and not clear_point
        self.commas_are_decimal = bool(clear_comma) or (delimiter == ";" and "." not in numbers)

    def plain(self, text: str, may_be_large: bool = False) -> str:
        """A cell with its decimal commas and percent sign made plain."""
        grouped = re.search(r"(?<![\d.,])[1-9]\d{0,2}([.,])\d{3}(?![\d.,eE])", text)
        if (
            grouped
            and "[" not in text
            and (
                (
                    (grouped[1] == ",") != self.commas_are_decimal
                    and (self.has_commas or grouped[1] == ",")
                )
                or (may_be_large and grouped[1] == "." and self.may_group_by_points)
            )
        ):
            raise ModelError(
                f"'{grouped[0]}' may be a decimal or thousands; write it without a comma or a "
                "thousands mark"
            )
        if ("[" not in text or ";" in text) and not re.search(r"(min|max)\(", text):
            text = re.sub(r"(?<=\d),(?=\d)", ".", text)
        text = text.replace(";", ",")
        return f"({text[:-1].strip()})/100" if text.endswith("%") else text
