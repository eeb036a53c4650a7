"""A column of dates that are written as text. The whole column settles which number is the day."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from smp.expressions.syntax import clean_name, excerpt, narrowed
from smp.formats.tabular.calendar import (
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
from smp.formats.tabular.zones import ZONE

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:letters]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for letters in (3, 4, len(name))
}
_FILLER = re.compile(
    r"(mon|tue|tues|wed|wednes|thu|thur|thurs|fri|sat|satur|sun)(day)?|st|nd|rd|th|of|at|the"
)
CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b))"
    rf"\s*(?:([ap])\.?m\b\.?)?\s*\(?({ZONE})?\)?",
    re.IGNORECASE,
)
# A time of day such as 0630, 06.30 or 6h30, after a whole date.
_CLOCK_WITHOUT_COLON = re.compile(
    r"^((?:\d+[-/.]\w+[-/.]\d+|\d{8})[ T_]+)(\d\d?)[.h]?(\d\d)\.?(\d\d)?(?![\d:.])"
)
_USUAL = re.compile(r"([0-9./-]+)[ T]([0-9]{1,2}:[0-9:.]+(?:Z|[-+][0-9:]+)?)")  # needs no search
_NUMERIC = re.compile(r"(\d{1,4})\s*[-/.年년]\s*(\d{1,2})\s*[-/.月월]\s*(\d{1,4})[.日일]?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_YEAR_AND_MONTH = re.compile(r"(\d{4})[-/年](\d\d?)月?|(\d\d?)[-/](\d{4})")
_PLAIN_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?\n)*+")
_NEITHER = "is neither a number nor a date; write it like 12.5 or 2024-01-31 14:30"
_NO_DAY = -1.0
_NO_DATE = (np.nan,) * 3

Parts = tuple[float, ...]  # year, month and day


def _with_month_name(text: str) -> list[Parts]:
    """As `_parts`, for a date that names its month."""
    words = [w for w in re.findall(r"\d{1,8}|[^\W\d_]+", text.lower()) if not _FILLER.fullmatch(w)]
    names, numbers = [w for w in words if not w.isdigit()], [w for w in words if w.isdigit()]
    if len(names) != 1 or names[0] not in _MONTH_NUMBERS or len(numbers) not in (1, 2):
        return [_NO_DATE] * len(ORDERS)
    month, lengths = _MONTH_NUMBERS[names[0]], list(map(len, numbers))
    if len(numbers) == 1:
        return [(int(numbers[0]), month, _NO_DAY) if lengths == [4] else _NO_DATE] * len(ORDERS)
    year_last = (int(numbers[1]), month, int(numbers[0])) if lengths[1] in (2, 4) else _NO_DATE
    year_first = (int(numbers[0]), month, int(numbers[1])) if lengths[0] in (2, 4) else _NO_DATE
    if 4 in lengths or words[0] == names[0]:
        return [year_first if lengths[0] == 4 else year_last] * len(ORDERS)
    return [year_first if order == "year-first" else year_last for order in ORDERS]


def _parts(text: str) -> list[Parts]:
    """The year, month and day under each of `ORDERS`, or NaN."""
    if match := _YEAR_AND_MONTH.fullmatch(text):
        return [(int(match[1] or match[4]), int(match[2] or match[3]), _NO_DAY)] * len(ORDERS)
    if not (match := _NUMERIC.fullmatch(text) or _COMPACT.fullmatch(text)):
        return _with_month_name(text)
    parts = tuple(map(int, match.groups()))
    if len(match[1]) == 4:
        return [parts] * len(ORDERS)
    return [
        tuple(parts[k] for k in order) if len(match[order[0] + 1]) % 2 == 0 else _NO_DATE
        for order in ORDERS.values()
    ]


def _time_of_day(text: str) -> tuple[float, str]:
    """The seconds into the day, or NaN; and the time zone."""
    if not (match := CLOCK.fullmatch(text or "0:00")):
        return np.nan, ""
    hours, minutes, seconds, half, zone = match.groups("")
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    if half and int(hours) > 12:
        return np.nan, ""
    second = float(seconds.replace(",", ".") or 0)
    return float(seconds_into_day(hour, int(minutes or 0), second)), zone.strip()


def _each(read: Callable[[str], Any], texts: Sequence[str]) -> tuple[list[Any], Any]:
    """Read each distinct text once. Returns the results, and each text's index among them."""
    distinct = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return list(map(read, distinct)), np.fromiter(map(distinct.__getitem__, texts), int, len(texts))


def times_of_day(texts: Sequence[str]) -> Dates:
    """Seconds into the day, which are NaN where a text is no time of day. Empty is midnight."""
    parsed, codes = _each(_time_of_day, texts)
    seconds, zones = zip(*parsed)
    return Dates(np.array(seconds)[codes], [zones[k] for k in codes] if any(zones) else None)


def _readings(texts: Sequence[str]) -> dict[str, Dates]:
    parsed, codes = _each(_parts, texts)
    readings = {}
    for order, (years, months, days) in zip(ORDERS, np.array(parsed, float).transpose(1, 2, 0)):
        if are_months := days[0] == _NO_DAY:
            seconds = np.where(days == _NO_DAY, seconds_of_months(years, months), np.nan)
        else:
            seconds = seconds_at(years, months, days)
        readings[order] = Dates(seconds[codes], None, bool(are_months))
    return readings


def _days(texts: Sequence[str], order: str | None, warn: Warn) -> Dates:
    """Read dates that have no time of day, in the one order that fits them all."""
    every = _readings(texts)
    readings = {order: every[order]} if order in every else every
    fitting = {name: dates for name, dates in readings.items() if not np.isnan(dates.seconds).any()}
    if not fitting:
        row = int(
            np.argmax(min((np.isnan(dates.seconds) for dates in readings.values()), key=np.sum))
        )
        message = _NEITHER
        if not all(np.isnan(dates.seconds[0]) for dates in _readings([texts[row]]).values()):
            what = order if order in every else "in the order of the other dates"
            message = f"is not {what}; write it like 2024-01-31"
        raise CellError(row, f"{excerpt(texts[row])} {message}")
    first = next(iter(fitting.values()))
    if (conflict := disagreement(fitting)) is None:
        return first
    row, question = conflict
    # Spreadsheets write 05-Jan-24, so take the day first unless year first gives a shorter log.
    if re.search("[a-zA-Z]", texts[row]):
        if np.ptp(first.seconds) <= np.ptp(fitting["year-first"].seconds):
            reading = f"{excerpt(texts[row])} was read as {in_words(first, row)}"
            warn(row, f"{reading}; if the year comes first, add --dates year-first")
            return first
        question = question.replace(" or --dates month-first", "")
    raise CellError(row, f"is {excerpt(texts[row])} {question}")


def _split(text: str) -> tuple[str, str]:
    """The date, and the time of day with its zone."""
    text = text if text.isascii() else narrowed(clean_name(text)).replace("\u202f", " ")
    if not (match := CLOCK.search(text)) or text[match.start() - 1] in "+-":
        match = CLOCK.search(text := _CLOCK_WITHOUT_COLON.sub(_with_colons, text))
    if not match:
        return text, ""
    day = f"{text[: match.start()]} {text[match.end() :]}".strip(" ,_-@")
    return day[:-1] if day[-2:-1].isdigit() and day[-1] == "T" else day, match[0].strip()


def _with_colons(match: re.Match[str]) -> str:
    return f"{match[1]}{match[2]}:{match[3]}:{match[4] or '00'}"


def read_dates(texts: Sequence[str], order: str | None, warn: Warn) -> Dates:
    """Read a column of dates. Unless `order` is one of `ORDERS`, the dates must settle it."""
    if _PLAIN_ISO.fullmatch("\n".join(texts) + "\n"):
        with suppress(ValueError):
            return Dates(np.array(texts, "datetime64[us]").astype(np.int64) / 1e6)
    days, clocks = list[str](), list[str]()
    for text in texts:
        day, clock = usual.groups() if (usual := _USUAL.fullmatch(text)) else _split(text)
        days.append(day)
        clocks.append(clock)
    times, zones, _ = times_of_day(clocks)
    for row in np.flatnonzero(np.isnan(times) | (np.array(days, object) == ""))[:1].tolist():
        raise CellError(row, f"{excerpt(texts[row])} {_NEITHER}")
    seconds, _, are_months = _days(days, order, warn)
    return Dates(seconds + times, zones, are_months)
