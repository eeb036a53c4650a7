"""Lives as a fit takes them, from whichever kind of table they were read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask
from smp.formats.tabular.sheets import Sheet


@dataclass(frozen=True)
class Lives:
    """Each row is `count` lives that were observed from the age `entry`, and ended in a range.

    The range has no width for a failure at a known age, and no upper end for a survivor.
    """

    lower: Floats
    upper: Floats
    entry: Floats
    count: Floats
    lines: Indices
    covariates: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def ending_at(cls, ages: Floats, has_ended: Mask, lines: Indices) -> Lives:
        return cls(ages, np.where(has_ended, ages, np.inf), 0 * ages, np.ones(len(ages)), lines)

    @property
    def is_exact(self) -> Mask:
        return np.asarray(self.lower == self.upper)

    @property
    def is_survivor(self) -> Mask:
        return np.asarray(self.upper == np.inf)

    @property
    def failures(self) -> int:
        return int(self.count.sum()) - self.survivors

    @property
    def survivors(self) -> int:
        return int(self.count @ self.is_survivor)

    def take(self, rows: Indices | Mask) -> Lives:
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        columns = self.lower, self.upper, self.entry, self.count
        lower, upper, entry, count = (column[rows] for column in columns)
        return Lives(lower, upper, entry, count, self.lines[rows], covariates)


class Stops(NamedTuple):
    """The times for which units stood, in the order of unit and time."""

    lines: Indices  # of the job that begins each
    units: Indices
    begins: Floats
    ends: Floats  # NaN where that is unknown
    is_failure: Mask
    covariates: dict[str, Floats]
    names: list[str]  # of the units
    until: float  # the end of observation


class History(NamedTuple):
    """What work orders tell besides the lives."""

    stops: Stops
    repairs: Lives  # the lengths of the stops that failures began
    planned_stops: Floats  # the lengths of the others that have ended
    operated: Floats  # for each life, the unit's running time before it, since its first job
    operated_since_planned: Floats  # and since its last planned work


class LifeData(NamedTuple):
    sheet: Sheet
    lives: Lives
    time_unit: str
    resolution: float  # to which dates were rounded; 0 for numbers
    history: History | None = None


class ReadingOptions(NamedTuple):
    """What the user has said of a table. `time_unit` is None if the table may choose it."""

    time_unit: str | None = None
    dates: str | None = None
    until: Any = None
    failure_types: Sequence[str] = ()
    ignored_types: Sequence[str] = ()
    failed_values: Sequence[str] = ()  # of the status column
    have_all_failed: bool = False
