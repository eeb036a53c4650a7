"""Units of time, and how people spell them."""

from __future__ import annotations

HOURS = {
    "second": 1 / 3600,
    "minute": 1 / 60,
    "hour": 1.0,
    "day": 24.0,
    "week": 168.0,
    "month": 730.0,
    "year": 8760.0,
}
_SHORT = {
    "second": "s sec secs",
    "minute": "min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "wk wks",
    "month": "mo",
    "year": "a y yr yrs annum",
}
_SPELLINGS = {word: unit for unit in HOURS for word in (unit, f"{unit}s", *_SHORT[unit].split())}


def time_unit_of(word: str) -> str | None:
    return _SPELLINGS.get(word.strip().removesuffix(".").lower())
