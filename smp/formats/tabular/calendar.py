"""Years, months and days as counts of days, and which of several readings a column has."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Numbers
from smp.expressions.time_units import HOURS

DAY = 86400.0
MONTH = 3600.0 * int(HOURS["month"])
# The positions of the year, the month and the day.
ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_LONGEST_LOG = 75  # years; two-digit years that seem to span more run on past the present

Warn = Callable[[int, str], None]  # takes the index of a row, and a message


class Dates(NamedTuple):
    """Seconds since 1970 on the local clock, and the time zone of each if any has one."""

    seconds: Floats
    zones: list[str] | None = None
    are_months: bool = False  # they name no days, so every month has the same length


def with_centuries(years: Floats) -> Floats:
    """Complete two-digit years, as the hundred years that end next year.

    Where that would spread them over most of a century, they lie as close together as they can.
    """
    distinct, latest = np.unique(years[~np.isnan(years)]), date.today().year + 1

    def ending_in(last: int, values: Floats) -> Floats:
        return np.where(values < 100, last - (last - values) % 100, values)

    if len(distinct) and np.ptp(ending_in(latest, distinct)) > _LONGEST_LOG:
        ends = sorted(range(latest - 100, latest + 100), key=lambda last: abs(last - latest))
        latest = min(ends, key=lambda last: np.ptp(ending_in(last, distinct)))
    return ending_in(latest, years)


def seconds_at(years: Floats, months: Floats, days: Floats) -> Floats:
    """The seconds since 1970 at which each day begins, or NaN where there is no such day."""
    is_valid = (years >= 0) & (years <= 9999) & (months >= 1) & (months <= 12) & (days >= 1)
    month = np.where(is_valid, 12 * (with_centuries(years) - 1970) + months - 1, 0)
    first, following = (
        (month + k).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(float) for k in (0, 1)
    )
    return np.where(is_valid & (days <= following - first), (first + days - 1) * DAY, np.nan)


def seconds_of_months(years: Floats, months: Numbers) -> Floats:
    return np.where(
        (months >= 1) & (months <= 12), MONTH * (12 * (years - 1970) + months - 1), np.nan
    )


def seconds_into_day(hours: Numbers, minutes: Numbers, seconds: Numbers) -> Floats:
    """The seconds since midnight, or NaN where there is no such time. 24:00 is the day's end."""
    total = 3600.0 * hours + 60 * minutes + seconds
    return np.where((total >= 0) & (total <= DAY) & (minutes < 60) & (seconds < 61), total, np.nan)


def in_words(dates: Dates, row: int) -> str:
    seconds = float(dates.seconds[row])
    if dates.are_months:
        year, month = divmod(int(seconds // MONTH), 12)
        return f"{date(2000, month + 1, 1):%B} {1970 + year}"
    day = date.fromordinal(date(1970, 1, 1).toordinal() + int(seconds // DAY))
    return f"{day.day} {day:%B} {day.year}"


def disagreement(readings: Mapping[str, Dates]) -> tuple[int, str] | None:
    """The first row on which the readings differ, and the text that asks the user to choose."""
    first, *others = readings.values()
    differs = np.any([other.seconds != first.seconds for other in others], axis=0)
    for row in np.flatnonzero(differs)[:1].tolist():
        words = " or ".join(dict.fromkeys(in_words(dates, row) for dates in readings.values()))
        flags = " or ".join(f"--dates {name}" for name in readings)
        return row, f"{words}? The dates leave it open; add {flags}"
    return None
