"""A column of names, such as units or states, as codes."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Indices, Mask
from smp.expressions.syntax import clean_name, narrowed
from smp.formats.tabular.cells import BLANK


class Labels(NamedTuple):
    """A column of text, as its distinct `names` and each row's index among them."""

    codes: Indices
    names: list[str]

    def at(self, row: int) -> str:
        return self.names[int(self.codes[row])]

    def where(self, test: Callable[[str], object]) -> Mask:
        return np.array([bool(test(name)) for name in self.names], bool)[self.codes]

    def take(self, rows: Indices | Mask) -> Labels:
        return Labels(self.codes[rows], self.names)


def labels_of(cells: Any, key: Callable[[str], str] = str) -> Labels:
    """Encode a column. Cells with the same `key` share a name, which is the first spelling."""
    if isinstance(cells, np.ndarray):
        if cells.dtype == bool and cells.any() and not cells.all():
            return Labels(cells.astype(np.intp), ["False", "True"])
        distinct = np.unique(cells)
        few = labels_of(["" if cell != cell else str(cell) for cell in distinct.tolist()], key)
        return few.take(np.searchsorted(distinct, cells))
    known: dict[str, int] = {}
    names, codes = list[str](), {}
    for cell in dict.fromkeys(cells):
        # The apostrophe keeps a spreadsheet from running the text.
        name = re.sub(r"^'(?=[=+@-])", "", clean_name(cell))
        codes[cell] = known.setdefault(key(name), len(known))
        if len(known) > len(names):
            names.append(name)
    return Labels(np.fromiter(map(codes.__getitem__, cells), int, len(cells)), names)


def unit_key(name: str) -> str:
    return re.sub(r"^(\d+)[.,]0$", r"\1", narrowed(name).casefold())


def is_empty(name: str) -> bool:
    # A state may well be called "none".
    return not name or (bool(BLANK.fullmatch(name)) and name.lower() not in ("none", "null"))
