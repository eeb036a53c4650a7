"""Where a model came from, and what its file said besides the model itself.

Every model has one such record, `model.provenance`. Readers fill it in, and messages use it to
name a file and a line. It takes no part in the comparison of two models.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from smp.model.parts import Path, Requirement

# What the caller of `load` can supply where a file leaves it unsaid.
Option = Literal["statuses", "initial"]


@dataclass
class Provenance:
    """A copy of a model gets a shallow copy of this record.

    So on a copy, assign a new list or dict to a field; do not change the one that it holds.
    """

    file: str | None = None
    lines: dict[Path, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # from reading the file
    settled_by: dict[str, Option] = field(default_factory=dict)  # for some of those warnings
    formulas: dict[str, str] = field(default_factory=dict)  # PRISM's, which new measures may name
    requirements: list[Requirement] = field(default_factory=list)
    # The power of time in each parameter that was written with a unit: 1 for a time, -1 for a rate.
    time_powers: dict[str, int] = field(default_factory=dict)
    original: Any = None  # the author's Model, if this model was lowered from it

    def warn(self, warning: str, settled_by: Option | None = None) -> None:
        """Record a warning. It is dropped if the caller supplies what it is `settled_by`."""
        self.warnings.append(warning)
        if settled_by:
            self.settled_by[warning] = settled_by

    def settle(self, option: Option) -> None:
        """Drop the warnings that asked for this option."""
        self.warnings = [text for text in self.warnings if self.settled_by.get(text) != option]
