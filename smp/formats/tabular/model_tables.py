"""What tables of transitions and matrices share in becoming a model."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from smp.expressions.syntax import excerpt
from smp.formats.tabular.cells import NumberStyle
from smp.formats.tabular.sheets import Sheet
from smp.formats.tabular.titles import Titles
from smp.model.model import Model
from smp.statespace.restating import NO_STATUSES


def empty_model(sheet: Sheet, titles: Titles, header_line: int) -> Model:
    """It is named by its title, or else its file, and it shares the sheet's warnings."""
    model = Model(titles.name(header_line) or Path(sheet.file or "").stem)
    model._file, model._notes = sheet.file, sheet.warnings
    return model


def warn_of_assumptions(sheet: Sheet, style: NumberStyle, unstated: Collection[str]) -> None:
    """`unstated` are the states that were given no status."""
    for number in style.assumed[:1]:
        sheet.warn(
            None,
            f"the comma in '{number}' was read as a decimal mark; if it marks thousands, drop it",
        )
    if unstated:
        sheet.warn(
            None,
            f"no status is given for {excerpt(', '.join(unstated))}, taken as up; add a column "
            f"'status', or {NO_STATUSES}",
        )
