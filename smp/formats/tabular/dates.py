"""A column of dates as seconds. The whole column must settle which number is the day."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from functools import cache

import numpy as np

from smp.arrays import Floats
from smp.expressions.syntax import excerpt

# The places of the year, the month and the day.
ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
DAY = 86400.0
_EPOCH = date(1970, 1, 1).toordinal()
_PIVOT = 69  # the first two-digit year of the last century, as in POSIX
_CLOCK_BEGINS = re.compile(r"(?:^|[\sT,]+(?:at\s+)?)(?=\d{1,2}:\d)")
CLOCK = re.compile(
    r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*"
    r"(z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_NUMERIC = re.compile(r"(\d{1,4})\s*[-/.年]\s*(\d{1,2})\s*[-/.月]\s*(\d{1,4})[.日]?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_PLAIN_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?\n)*+")
_NEITHER = "is neither a number nor a date"
_FILLERS = datetime(2001, 1, 1), datetime(2004, 3, 3)  # a whole date reads the same with both


class CellError(Exception):
    """What is wrong with the cell at a place in a column."""

    def __init__(self, place: int, message: str) -> None:
        super().__init__(message)
        self.place = place


def _day_number(year: int, month: int, day: int) -> float:
    year += 0 if year > 99 else 1900 if year >= _PIVOT else 2000
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return np.nan


def _readings(text: str) -> list[float]:
    """The day's number under each order, or NaN."""
    if found := _NUMERIC.fullmatch(text) or _COMPACT.fullmatch(text):
        parts = [int(part) for part in found.groups()]
        if len(found[1]) == 4:
            return [_day_number(*parts)] * len(ORDERS)
        return [
            _day_number(*(parts[k] for k in order)) if len(found[order[0] + 1]) % 2 == 0 else np.nan
            for order in ORDERS.values()
        ]
    from dateutil import parser

    with suppress(ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        one, other = (parser.parse(text, default=filler) for filler in _FILLERS)
        if one == other and one.time() == datetime.min.time() and re.search("[a-zA-Z]{3}", text):
            return [one.toordinal() - _EPOCH] * len(ORDERS)
    return [np.nan] * len(ORDERS)


def _clock(text: str) -> tuple[float, bool]:
    """The seconds into the day, or NaN; and whether it names a time zone."""
    if not (found := CLOCK.fullmatch(text or "0:00")):
        return np.nan, False
    hours, minutes, seconds, half, zone, sign, zone_hours, zone_minutes = found.groups("")
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    second = float(seconds.replace(",", ".") or 0)
    if int(hours) > (12 if half else 24) or int(minutes) > 59 or second >= 61:
        return np.nan, False
    ahead = int(f"{sign}1") * (60 * int(zone_hours or 0) + int(zone_minutes or 0))
    return 60 * (60 * hour + int(minutes) - ahead) + second, bool(zone or sign)


def is_compact(text: str) -> bool:
    """Whether a number is a date such as 20240131."""
    return bool(_COMPACT.fullmatch(text)) and not np.isnan(_readings(text)[0])


def _each(read: Callable[[str], object], texts: Sequence[str]) -> Floats:
    distinct = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    places = np.fromiter(map(distinct.__getitem__, texts), int, len(texts))
    return np.take(np.array([read(text) for text in distinct], float), places, axis=0)


def _days(texts: Sequence[str], order: str | None) -> Floats:
    readings = dict(zip(ORDERS, _each(cache(_readings), texts).T))
    if order is not None:
        readings = {order: readings[order]}
    fitting = {name: days for name, days in readings.items() if not np.isnan(days).any()}
    if not fitting:
        place = int(np.argmax(min(map(np.isnan, readings.values()), key=np.sum)))
        alone = not np.isnan(_readings(texts[place])).all()
        message = f"is not {order or 'in the order of the other dates'}" if alone else _NEITHER
        raise CellError(place, f"{excerpt(texts[place])} {message}; write it like 2024-01-31")
    first, *others = fitting.values()
    for days in others:
        for place in np.flatnonzero(days != first)[:1].tolist():
            meanings = {
                name: date.fromordinal(_EPOCH + int(fitting[name][place])) for name in fitting
            }
            words = " or ".join(
                f"{day.day} {day:%B %Y}" for day in dict.fromkeys(meanings.values())
            )
            flags = " or ".join(f"--dates {name}" for name in meanings)
            raise CellError(
                place, f"is {excerpt(texts[place])} {words}? The dates leave it open; add {flags}"
            )
    return np.asarray(first)


def seconds_of(texts: Sequence[str], order: str | None) -> Floats:
    """Seconds since 1970."""
    if _PLAIN_ISO.fullmatch("\n".join(texts) + "\n"):
        with suppress(ValueError):
            return np.array(texts, "datetime64[us]").astype(np.int64) / 1e6
    dates, clocks = [], []
    for text in texts:
        day, *clock = _CLOCK_BEGINS.split(text, 1)
        dates.append(day)
        clocks.append(clock[0] if clock else "")
    seconds, has_zone = _each(_clock, clocks).T
    for place in np.flatnonzero(np.isnan(seconds) | (np.array(dates, object) == ""))[:1].tolist():
        message = f"{_NEITHER}; write it like 12.5 or 2024-01-31 14:30"
        raise CellError(place, f"{excerpt(texts[place])} {message}")
    days = _days(dates, order)
    for place in np.flatnonzero(has_zone != has_zone[0])[:1].tolist():
        raise CellError(place, "only some times name a time zone; give all of them one, or none")
    return np.asarray(days * DAY + seconds)
