"""What tables of transitions and matrices share in becoming a model."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from pathlib import Path

from smp.expressions.syntax import excerpt
from smp.formats.tabular.cells import NumberStyle
from smp.formats.tabular.sheets import Sheet
from smp.formats.tabular.titles import Titles
from smp.formats.tabular.workbooks import Row
from smp.model.model import ModelData
from smp.statespace.overrides import NO_STATUSES


class ModelTable:
    """A table on its way to a model, which is named by its title or file and shares its warnings.

    `line` is that of the header, `texts` are the rows of text around the table, and `numbers` are
    the cells that show how it writes numbers.
    """

    def __init__(self, sheet: Sheet, line: int, texts: list[Row], numbers: Iterable[str]) -> None:
        self.sheet, self.titles = sheet, Titles(sheet, texts)
        self.style = NumberStyle(numbers, sheet.delimiter, may_assume=True)
        self.model = ModelData(self.titles.name(line) or Path(sheet.file or "").stem)
        self.model.provenance.file, self.model.provenance.warnings = sheet.file, sheet.warnings

    def warn_of_assumptions(self, unstated: Collection[str]) -> None:
        """Warn of an assumed decimal comma, and of the `unstated` states that were taken as up."""
        for number in self.style.assumed[:1]:
            message = f"the comma in '{number}' was read as a decimal mark"
            self.sheet.warn(None, f"{message}; if it marks thousands, drop it")
        if unstated:
            message = f"no status is given for {excerpt(', '.join(unstated))}, taken as up"
            message += f"; add a column 'status', or {NO_STATUSES}"
            warning = self.sheet.error_message(None, message)
            self.model.provenance.warn(str(warning), settled_by="statuses")
