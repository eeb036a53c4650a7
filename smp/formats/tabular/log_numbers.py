"""A log's column of elapsed times or ages, as numbers in the model's unit of time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.errors import ModelError
from smp.expressions.syntax import clean_name, excerpt, narrowed
from smp.expressions.time_units import HOURS, time_unit_of
from smp.formats.tabular.cells import CellError, NumberStyle, folded, hours_in, spreadsheet_error
from smp.formats.tabular.headings import without_brackets
from smp.formats.tabular.units import stated_unit

_NUMBER = re.compile(r"([-+]?[\d.,'’ \u2009\u202f]*\d\.?(?:[eE][-+]?\d+)?)\s*([^\W\d]*)\.?")
_DOTTED_DATE = re.compile(r"\d\d?\. ?\d\d?\. ?(\d\d){1,2}\.?|\d{4}\. ?\d\d?\. ?\d\d?\.?")
_DATE_AND_TIME = re.compile(r"[\d.]{8,} \d")


class Numerals(NamedTuple):
    values: Floats
    units: list[str] | None = None  # that of each cell, if any has one


def read_numbers(texts: Sequence[str], delimiter: str, unit: str = "") -> Numerals | None:
    """Read a column whose heading gives `unit`. None if its first cell is no number or duration."""
    if delimiter != ";":
        with suppress(ValueError):
            return Numerals(np.fromiter(map(float, texts), float, len(texts)))
    stated = stated_unit(unit)
    counts_minutes = stated is not None and stated.time == "minute"
    cleaned = {t: t if t.isascii() else narrowed(clean_name(t)) for t in dict.fromkeys(texts)}
    parsed: dict[str, tuple[float, str]] = {}
    style: NumberStyle | None = None
    for text, cell in cleaned.items():
        number = _NUMBER.fullmatch(cell.replace("−", "-"))
        if number and not (_DOTTED_DATE.fullmatch(cell) or _DATE_AND_TIME.match(cell)):
            style = style or NumberStyle(cleaned.values(), delimiter)
            try:
                parsed[text] = float(style.plain(number[1], is_time=True)), number[2]
            except ValueError as error:
                is_ours = isinstance(error, ModelError)
                message = str(error) if is_ours else f"write {excerpt(text)} like the other numbers"
                raise CellError(texts.index(text), message) from None
        elif (hours := hours_in(cell, counts_minutes)) is not None:
            parsed[text] = float(3600 * hours), "s"
        elif parsed or spreadsheet_error(cell):
            message = f"{excerpt(text)} is not a number, as those above it are; correct the cell"
            raise CellError(texts.index(text), spreadsheet_error(cell) or message)
        else:
            return None
    units = [parsed[text][1] for text in texts] if any(u for _, u in parsed.values()) else None
    return Numerals(np.array([parsed[text][0] for text in texts]), units)


def conversion_factor(unit: str, time_unit: str, row: int = 0) -> float:
    """The factor from a unit, as the log writes it, to the model's `time_unit`."""
    unit = without_brackets(unit)
    if not unit or folded(unit) == folded(time_unit):
        return 1.0
    stated, wanted = stated_unit(unit), time_unit_of(time_unit)
    if stated is None or stated.is_rate or wanted is None:
        raise CellError(
            row,
            f"the log has times in {excerpt(unit)} and the model in "
            f"{excerpt(time_unit) if time_unit else 'no stated unit'}, which cannot be converted; "
            "give the model the log's unit as its 'time_unit:'",
        )
    return stated.factor * float(HOURS[stated.time] / HOURS[wanted])


def conversion_factors(units: list[str] | None, unit: str, time_unit: str) -> Floats:
    """A factor for each cell, or one for all. A cell's unit overrides the column's `unit`."""
    if units is None:
        return np.array([conversion_factor(unit, time_unit)])
    factors = {
        text: conversion_factor(text or unit, time_unit, units.index(text))
        for text in dict.fromkeys(units)
    }
    return np.array([factors[text] for text in units])
