"""A column of plain numbers beside a column of dates: times of day, or elapsed times?"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from smp.arrays import Floats, Indices
from smp.expressions.syntax import excerpt
from smp.expressions.time_units import HOURS, time_unit_of
from smp.formats.tabular.cells import CellError, Warn
from smp.formats.tabular.dates import DAY, Dates, seconds_into_day
from smp.formats.tabular.headings import without_brackets
from smp.formats.tabular.log_tables import Column
from smp.formats.tabular.units import stated_unit
from smp.formats.tabular.zones import is_zone

_HOURS_IN_A_DAY = 24
_DIGITS = 6  # decimals, to which minutes must be whole
_CLOCK_FORMAT = re.compile(r"hh?\W?mm(\W?ss)?|24 ?h", re.IGNORECASE)
SAYS_ELAPSED = re.compile("elapsed|operating|run|service")
_SAYS_TIME_OF_DAY = ("time of day", "clock time")


def _hours_and_minutes(numbers: Floats) -> Floats:
    """The seconds into the day of numbers such as 630."""
    numbers = np.round(numbers, _DIGITS)
    return np.where(numbers % 1 == 0, seconds_into_day(numbers // 100, numbers % 100, 0), np.nan)


def _readings(numbers: Floats, texts: Sequence[str], is_clock: bool) -> dict[str, Floats]:
    """The seconds into the day under each likely reading, by its description."""
    parts = [re.split(r"[.,]", text) for text in dict.fromkeys(texts)]
    width, decimals = (
        max(len(pieces[0]) for pieces in parts),
        {len("".join(pieces[1:])) for pieces in parts},
    )
    if (numbers % 1).any() and numbers.max() <= 1 and width == 1 and not is_clock:
        return {"fractions of a day": np.round(DAY * numbers)}
    if width > 4:
        return {
            "hhmmss": _hours_and_minutes(numbers // 100) + seconds_into_day(0, 0, numbers % 100)
        }
    if width > 2 or numbers.max() > _HOURS_IN_A_DAY:
        return {"hhmm": _hours_and_minutes(numbers)}
    if not (numbers % 1).any():
        return {"whole hours": 3600 * numbers}
    with_minutes = {"hh.mm": _hours_and_minutes(100 * numbers)}
    is_evident = is_clock or (decimals == {2} and not np.isnan(with_minutes["hh.mm"]).any())
    return with_minutes if is_evident else with_minutes | {"decimal hours": 3600 * numbers}


def _agreement(elapsed: Floats, days: Floats, units: Indices) -> tuple[bool, bool, bool]:
    """Compare numbers, taken as elapsed seconds, with the dates beside them.

    Returns whether they match the dates, whether they are possible, and whether all begin at 0.
    """
    order = np.lexsort((elapsed, days, units))
    follows = np.diff(units[order]) == 0
    gained, passed = np.diff(elapsed[order])[follows], np.diff(days[order])[follows]
    match = (np.abs(gained - passed) <= DAY).all() and (passed > DAY).any()
    # Operating hours may run slower than the calendar, but never faster or backwards.
    are_possible = ((gained >= 0) & (gained <= passed + DAY)).all()
    return bool(match), bool(are_possible), not elapsed[order][np.append(True, ~follows)].any()


def as_times_of_day(
    column: Column,
    numbers: Floats,
    days: Callable[[], Dates],
    units: Indices,
    time_unit: str,
    warn: Warn,
) -> Floats | None:
    """The seconds into each day; or None if the numbers are elapsed times."""
    (_, name, role, note), texts = column.heading, column.cells
    is_clock = bool(_CLOCK_FORMAT.fullmatch(note := without_brackets(note)))
    unit = None if is_clock else stated_unit(note)
    if SAYS_ELAPSED.search(name) or (note and not (unit or is_clock or is_zone(note))):
        return None
    is_evident = is_clock or any(re.match(r"0\d", text) for text in texts)
    time = unit.time if unit else "hour" if role != "time" else time_unit_of(time_unit)
    in_seconds = numbers * 3600 * float(HOURS[time or "hour"]) * (unit.factor if unit else 1)
    if unit and not is_evident:
        every = {f"{unit.time}s since midnight": in_seconds}
    else:
        every = _readings(numbers, texts, is_clock)
    is_valid = {reading: (seconds >= 0) & (seconds <= DAY) for reading, seconds in every.items()}
    readings = [reading for reading in every if is_valid[reading].all()]
    if not readings and (is_evident or name in _SAYS_TIME_OF_DAY):
        row = int(np.argmin(next(iter(is_valid.values()))))
        raise CellError(row, f"{excerpt(texts[row])} is no time of day; write it like 06:30")
    if not readings:
        return None
    example = excerpt(texts[row := int(np.argmax(numbers % 1 + (numbers > 0)))])
    if not (is_evident or name in _SAYS_TIME_OF_DAY):
        match, are_possible, begin_at_zero = _agreement(in_seconds, days().seconds, units)
        if match:
            return None
        if are_possible and (begin_at_zero or unit):
            raise CellError(
                row,
                f"{example} may be a time of day ({readings[0]}) or an elapsed time; head its "
                "column 'time of day' or 'elapsed time'",
            )
    if len(readings) > 1:
        raise CellError(
            row,
            f"{example} may be {' or '.join(readings)}; write it like 06:30, or head its column "
            "'time of day (hh.mm)' or 'time of day (h)'",
        )
    if not (is_evident or unit) and (role == "time" or readings != ["whole hours"]):
        remedy = "if the times are elapsed, head their column 'elapsed time'"
        warn(row, f"{example} was read as a time of day ({readings[0]}); {remedy}")
    return every[readings[0]]
