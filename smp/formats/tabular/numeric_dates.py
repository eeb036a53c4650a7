"""Dates that are written as plain numbers, such as 20240131, 45322 or 1706659200."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats
from smp.formats.tabular.calendar import (
    DAY,
    MONTH,
    ORDERS,
    Dates,
    Warn,
    disagreement,
    in_words,
    seconds_at,
    seconds_into_day,
    seconds_of_months,
)
from smp.formats.tabular.cells import CellError

_FIRST_YEAR, _LAST_YEAR = 1900, 2100
_SERIAL_DAY_OF_1970 = 25569
# Each count's seconds, and the span in which it is taken for a date unasked: from 1910 for serial
# days and from 1973 for the rest, to 2100. Smaller numbers are as likely to be elapsed times.
_COUNTS = {
    "serial-days": (DAY, 3654, 73051),
    "unix-seconds": (1.0, 1e8, 4.1e9),
    "unix-milliseconds": (1e-3, 1e11, 4.1e12),
    "unix-microseconds": (1e-6, 1e14, 4.1e15),
    "unix-nanoseconds": (1e-9, 1e17, 4.1e18),
}
READINGS = (*ORDERS, "year-month", "years", *_COUNTS)


def _in_range(years: Floats) -> Floats:
    return np.where((years >= _FIRST_YEAR) & (years <= _LAST_YEAR), years, np.nan)


def compact_dates(numbers: Floats) -> Floats:
    """The seconds of 20240131, with any hours, minutes and seconds after it; or NaN."""
    digits = 1 + np.floor(np.log10(np.clip(numbers, 1, 1e15)))
    is_whole = np.isin(digits, (8, 10, 12, 14)) & (numbers % 1 == 0)
    padded = np.where(is_whole, numbers, np.nan) * 10 ** (14 - digits)
    month, day, hour, minute, second = (padded // 100**k % 100 for k in range(4, -1, -1))
    days = seconds_at(_in_range(padded // 100**5), month, day)
    return days + seconds_into_day(hour, minute, second)


def calendar_readings(numbers: Floats) -> dict[str, Dates]:
    """The valid readings in which the digits spell the date. A leading zero may have been lost."""
    numbers = np.where((numbers % 1 == 0) & (numbers >= 10_000), numbers, np.nan)
    if not np.isnan(compact := compact_dates(numbers)).any():
        return dict.fromkeys(ORDERS, Dates(compact))
    readings = {}
    if 10**5 <= numbers.max() < 10**6:
        pairs = [numbers // 100**k % 100 for k in (2, 1, 0)]
        readings = {k: Dates(seconds_at(*(pairs[n] for n in order))) for k, order in ORDERS.items()}
        months = seconds_of_months(_in_range(numbers // 100), pairs[2])
        readings["year-month"] = Dates(months, None, True)
    elif 10**6 <= numbers.max() < 10**8:
        parts = [numbers // 10**6, numbers // 10**4 % 100, _in_range(numbers % 10**4)]
        for name in ("day-first", "month-first"):
            readings[name] = Dates(seconds_at(*(parts[n] for n in ORDERS[name])))
    return {name: order for name, order in readings.items() if not np.isnan(order.seconds).any()}


def _counted(numbers: Floats, name: str) -> Dates:
    if name == "years":
        return Dates((numbers - 1970) * 12 * MONTH, None, True)
    origin = _SERIAL_DAY_OF_1970 if name == "serial-days" else 0
    return Dates((numbers - origin) * _COUNTS[name][0])


def likely_count(numbers: Floats) -> str | None:
    """The count of time, such as Unix seconds, under which all these are dates up to 2100."""
    low, high = numbers.min(), numbers.max()
    if _FIRST_YEAR <= low <= high <= _LAST_YEAR:
        hundredths = np.round(100 * (numbers % 1), 6)  # 2024.07 may be July
        return None if hundredths.any() and np.isin(hundredths, range(13)).all() else "years"
    return next((k for k, (_, first, last) in _COUNTS.items() if first <= low <= high < last), None)


def _as_typed(number: float) -> str:
    return np.format_float_positional(number, trim="-")


def read_numeric_dates(numbers: Floats, chosen: str | None, warn: Warn) -> Dates:
    """Read numbers as dates. Unless one of `READINGS` is `chosen`, only one may be likely."""
    if chosen == "years" or chosen in _COUNTS:
        return _counted(numbers, chosen)
    readings, example = calendar_readings(numbers), _as_typed(numbers[0])
    if chosen in readings:
        return readings[chosen]
    if chosen == "year-first" and "year-month" in readings:
        return readings["year-month"]
    if chosen and (readings or chosen == "year-month"):
        raise CellError(0, f"the dates, such as {example}, are not all {chosen}; check --dates")
    if readings and (conflict := disagreement(readings)):
        raise CellError(conflict[0], f"is {_as_typed(numbers[conflict[0]])} {conflict[1]}")
    if not readings and (count := likely_count(numbers)):
        readings = {count: _counted(numbers, count)}
    if not readings:
        raise CellError(
            0,
            f"the column seems to hold dates, but numbers such as {example} are no usual date. If "
            "they are elapsed times, head the column as in 'elapsed time (h)'; or else add --dates "
            "serial-days, unix-seconds, unix-milliseconds or years",
        )
    name, dates = next(iter(readings.items()))
    if len(readings) < len(ORDERS) or len(example) == 10:  # ten digits may be Unix seconds too
        how = f" ({name})" if len(readings) == 1 else ""
        remedy = "if that is wrong, add --dates, or head the column as in 'elapsed time (h)'"
        warn(0, f"{example} was read as {in_words(dates, 0)}{how}; {remedy}")
    return dates
