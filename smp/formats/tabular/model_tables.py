"""What tables of transitions and matrices share in becoming a model."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from smp.expressions.syntax import excerpt
from smp.formats.tabular.cells import NumberStyle
from smp.formats.tabular.sheets import Sheet
from smp.formats.tabular.titles import Titles
from smp.model.model import ModelData
from smp.statespace.overrides import NO_STATUSES


def empty_model(sheet: Sheet, titles: Titles, header_line: int) -> ModelData:
    """A model with no states, named by the table's title or file, that shares its warnings."""
    model = ModelData(titles.name(header_line) or Path(sheet.file or "").stem)
    model.provenance.file, model.provenance.warnings = sheet.file, sheet.warnings
    return model


def warn_of_assumptions(
    model: ModelData, sheet: Sheet, style: NumberStyle, unstated: Collection[str]
) -> None:
    """Warn of an assumed decimal comma, and of the `unstated` states that were taken as up."""
    for number in style.assumed[:1]:
        message = f"the comma in '{number}' was read as a decimal mark"
        sheet.warn(None, f"{message}; if it marks thousands, drop it")
    if unstated:
        message = f"no status is given for {excerpt(', '.join(unstated))}, taken as up"
        warning = sheet.error_message(None, f"{message}; add a column 'status', or {NO_STATUSES}")
        model.provenance.warn(str(warning), settled_by="statuses")
