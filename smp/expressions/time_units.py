"""Units of time, and how people spell them."""

from __future__ import annotations

from fractions import Fraction

HOURS = {
    "second": Fraction(1, 3600),
    "minute": Fraction(1, 60),
    "hour": Fraction(1),
    "day": Fraction(24),
    "week": Fraction(168),
    "month": Fraction(730),
    "year": Fraction(8760),
}
# For each hour: failures in time, and failures per million hours.
FAILURE_RATES = {**dict.fromkeys(["fit", "fits"], Fraction(1, 10**9)), "fpmh": Fraction(1, 10**6)}
_SHORT = {
    "second": "s sec secs",
    "minute": "min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "wk wks",
    "month": "mo",
    "year": "a y yr yrs annum",
}
WORDS = {word: unit for unit in HOURS for word in (unit, f"{unit}s", *_SHORT[unit].split())}


def time_unit_of(word: str) -> str | None:
    return WORDS.get(word.strip().removesuffix(".").lower())
