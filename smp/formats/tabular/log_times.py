"""The times of a log, as numbers in the model's unit of time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.expressions.syntax import clean_name, excerpt, narrowed
from smp.expressions.time_units import HOURS, time_unit_of
from smp.formats.tabular.cells import folded
from smp.formats.tabular.dates import DAY, CellError, is_compact, seconds_of
from smp.rounding import NOISE

_NUMBER = re.compile(r"([-+]?[\d.,' ]*\d[.,]?(?:[eE][-+]?\d+)?)\s*([^\W\d]*)\.?")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_DECIMAL_STEPS = 10.0 ** -np.arange(10)
_CLOCK_STEPS = np.array([DAY, 3600, 60, 1, 1e-3])
_EPOCH_SPANS = {"days": (29000, 55000), "seconds": (3e8, 2.6e9)}  # about 1980 to 2050


class Times(NamedTuple):
    values: Floats
    resolution: float  # to which they seem to have been rounded


def _rounded(values: Floats, steps: Floats) -> Times:
    slack = NOISE * np.abs(values).max(initial=0)
    fits = (s for s in steps if (np.abs(values - s * np.round(values / s)) <= slack).all())
    return Times(values, float(next(fits, 0.0)))


def _decimal_mark(numbers: Sequence[str], delimiter: str) -> str:
    distinct = dict.fromkeys(numbers)
    marks = [mark for mark, form in _GROUPED.items() if all(map(form.fullmatch, distinct))]
    doubtful = next(filter(_MAY_BE_THOUSANDS.fullmatch, distinct), "")
    if not marks:
        misfits = ([n for n in distinct if not form.fullmatch(n)] for form in _GROUPED.values())
        odd = min(misfits, key=len)[0]
        raise CellError(numbers.index(odd), f"write {excerpt(odd)} like the other numbers")
    if len(marks) > 1 and ("," in doubtful or (doubtful and delimiter == ";")):
        message = f"'{doubtful}' may be a decimal or thousands; write it without a thousands mark"
        raise CellError(numbers.index(doubtful), f"{message}, or with a fourth decimal")
    return marks[0]


def numbers_of(texts: Sequence[str], delimiter: str) -> tuple[Floats, list[str]] | None:
    """With the unit after each, if any has one. None if they are not numbers."""
    if delimiter != ";":
        with suppress(ValueError):
            return np.fromiter(map(float, texts), float, len(texts)), []
    numbers, units = [], []
    for place, text in enumerate(texts):
        found = _NUMBER.fullmatch(text if text.isascii() else narrowed(clean_name(text)))
        if not found or re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d{2,4}\.?|\d{4}\.\d\d?\.\d\d?", text):
            if not place:
                return None
            raise CellError(place, f"{excerpt(text)} is not a number, as the times above it are")
        numbers.append(found[1])
        units.append(found[2])
    mark = _decimal_mark(numbers, delimiter)
    plain = str.maketrans({**dict.fromkeys(".,' "), mark: "."})
    values = np.array([float(number.translate(plain)) for number in numbers])
    return values, units if any(units) else []


def counted_from_epoch(values: Floats) -> str | None:
    """The unit, if these may all be dates as a spreadsheet or Unix counts them."""
    spans = _EPOCH_SPANS.items()
    return next((u for u, (low, high) in spans if low < values.min() <= values.max() < high), None)


def _factor(unit: str, time_unit: str, place: int = 0) -> float:
    """What turns a unit into the model's."""
    if not unit or folded(unit) == folded(time_unit):
        return 1.0
    own, wanted = time_unit_of(unit), time_unit_of(time_unit)
    if own is None or wanted is None:
        raise CellError(
            place,
            f"the log has times in {excerpt(unit)} and the model in "
            f"{excerpt(time_unit) if time_unit else 'no stated unit'}, which cannot be converted; "
            "give the model the log's unit as its 'time_unit:'",
        )
    return float(HOURS[own] / HOURS[wanted])


def _from_seconds(seconds: Floats, time_unit: str) -> Times:
    if time_unit_of(time_unit) is None:
        raise CellError(
            0,
            "the log has dates, so the model must say what its unit of time is; add "
            "'time_unit: hours' to it, or days, weeks, months or years",
        )
    factor, resolution = _factor("s", time_unit), _rounded(seconds, _CLOCK_STEPS).resolution
    return Times((seconds - seconds.min()) * factor, resolution * factor)


def times_of(cells: Any, unit: str, time_unit: str, delimiter: str, order: str | None) -> Times:
    """`cells` is a list of text, or an array of numbers or dates; `unit` is from the heading."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        return _from_seconds(cells.astype(f"{cells.dtype.kind}8[us]").astype(int) / 1e6, time_unit)
    if isinstance(cells, np.ndarray) and is_compact(f"{cells[0]:.0f}"):
        cells = [f"{number:.17g}" for number in cells.tolist()]
    if isinstance(cells, np.ndarray):
        values, units = cells.astype(float), list[str]()
    elif not all(map(is_compact, cells)) and (found := numbers_of(cells, delimiter)):
        values, units = found
    else:
        return _from_seconds(seconds_of(cells, order), time_unit)
    for place in np.flatnonzero(~np.isfinite(values))[:1].tolist():
        raise CellError(place, f"the time is {values[place]}; give a finite one")
    if not time_unit and len({time_unit_of(own) or own for own in {unit, *units} - {""}}) == 1:
        time_unit = unit or max(units)
    factors = {own: _factor(own or unit, time_unit, units.index(own)) for own in set(units)}
    factor = np.array([factors[own] for own in units] or [_factor(unit, time_unit)])
    return Times(values * factor, _rounded(values, _DECIMAL_STEPS).resolution * factor.max())
