"""Time zones, as offsets from UTC."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from smp.arrays import Floats
from smp.expressions.syntax import excerpt
from smp.formats.tabular.cells import CellError, Warn

_ABBREVIATIONS = {  # by their hours ahead of UTC
    0: "Z UTC GMT WET",
    1: "CET MEZ BST WEST WAT",
    2: "CEST MESZ EET SAST",
    3: "EEST MSK EAT",
    5.5: "IST",
    8: "SGT HKT AWST",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
    -3: "ADT BRT",
    -4: "AST EDT",
    -5: "EST CDT",
    -6: "CST MDT",
    -7: "MST PDT",
    -8: "PST AKDT",
    -9: "AKST",
    -10: "HST",
}
_HOURS_AHEAD = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split()}
# These mean other zones elsewhere, so they may stand only beside their own summer or winter time.
_AMBIGUOUS = {"IST": set[str](), "CST": {"CDT"}, "AST": {"ADT"}, "BST": {"GMT", "UTC", "Z"}}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+−]|^) ?(\d\d?)(?::?([0-5]\d)|(\.\d\d?))?")
_MOST_HOURS_AHEAD = 14
ZONE = (
    r"[a-z]+(?:/[a-z_-]+){1,2}|(?:utc|gmt)? ?[-+−]\d\d?(?::?\d\d)?"
    rf"|(?:{'|'.join(_HOURS_AHEAD)})\b"
)


def _zone(name: str) -> float | ZoneInfo | None:
    """Seconds ahead of UTC, or the rules of a named region."""
    if name.upper() in _HOURS_AHEAD:
        return 3600.0 * _HOURS_AHEAD[name.upper()]
    if (match := _OFFSET.fullmatch(name.upper())) and int(match[2]) <= _MOST_HOURS_AHEAD:
        hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        return 3600.0 * (hours if match[1] in "+" else -hours)
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name) if re.fullmatch(r"\w+(/[\w-]+){1,2}", name) else None
    return None


def is_zone(name: str) -> bool:
    return not name[:1].isdigit() and _zone(name) is not None


def offsets(zones: list[str], local_seconds: Floats, warn: Warn) -> Floats:
    """By how many seconds each local time is ahead of UTC."""
    known = {name: _zone(name) for name in dict.fromkeys(zones)}
    spelt = {name.upper() for name in known}
    for name, zone in known.items():
        if not name:
            message = "only some times name a time zone; give all of them one, or none"
            raise CellError(max(zones.index(name), [bool(z) for z in zones].index(True)), message)
        rivals = spelt - {name.upper()} - _AMBIGUOUS.get(name.upper(), spelt)
        if zone is None or rivals:
            what = "is not a known time zone" if zone is None else "names several time zones"
            remedy = "write an offset such as +01:00, or a region such as Europe/Berlin"
            raise CellError(zones.index(name), f"{excerpt(name)} {what}; {remedy}")
    fixed = {name: zone if isinstance(zone, float) else np.nan for name, zone in known.items()}
    ahead = np.array([fixed[name] for name in zones])
    unclear = []
    for row in np.flatnonzero(np.isnan(ahead)).tolist():
        region = known[zones[row]]
        assert isinstance(region, ZoneInfo)
        local = datetime(1970, 1, 1) + timedelta(seconds=local_seconds[row])
        before, after = (region.utcoffset(local.replace(fold=k)) or timedelta() for k in (0, 1))
        ahead[row] = before.total_seconds()
        if before != after:
            unclear.append(row)
    for row in unclear[:1]:
        warn(
            row,
            f"the clocks changed at this time ({len(unclear):,} rows are like this), and it was "
            "read as before the change; write its offset, such as +01:00, to settle it",
        )
    return ahead
