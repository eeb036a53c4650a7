"""The unit that a table states, such as `1/h`, `FIT`, `% per year` or `days`."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from smp.expressions.time_units import FAILURE_RATES, WORDS, time_unit_of
from smp.formats.tabular.cells import NumberStyle, has_unit, hours_in

_COUNTING = "one two three four five six seven eight nine ten eleven twelve"
NUMBER_WORDS = {word: float(n) for n, word in enumerate(_COUNTING.split(), 1)}
NUMBER_WORDS |= {"hundred": 100, "thousand": 1e3, "million": 1e6, "billion": 1e9}
NUMBER_WORDS |= {"half": 0.5, "ppm": 1e-6, "ppb": 1e-9}
_MILLISECONDS = ("ms", "msec", "millisecond", "milliseconds")
_NUMBER = (
    r"(?:[x×*·]\s*)?(?:10\s*\^\s*-?\d\d?|\d{1,12}(?:\.\d{1,9})?(?:e[-+]?\d\d?)?"
    rf"|(?:{'|'.join(NUMBER_WORDS)})(?:s of)?)"
)
_WORD = "|".join(sorted([*WORDS, *FAILURE_RATES, *_MILLISECONDS], key=len, reverse=True))
UNIT = re.compile(
    rf"(?:(?P<percent>%|per ?cent)\s*|(?P<factor>{_NUMBER})[\s-]*)?"
    r"(?:(?:(?:failure|event|repair|fault)s?|f)\s*)??"
    rf"(?:(?P<per>/|per\b)\s*(?:(?P<count>{_NUMBER})[\s-]*)?)?"
    rf"(?P<word>{_WORD})(?![a-z])\.?(?P<inverse>\s*\^?\s*-1(?!\d))?"
)
_CLOCK_FORMATS = {"hour": r"\[?h+\]?:mm(:ss)?", "minute": r"\[?m+\]?:ss"}


class StatedUnit(NamedTuple):
    """A unit of time that is `factor` times `time`, or of rate: `factor` in `per` times `time`."""

    time: str  # hour, day, ...
    is_rate: bool = False
    factor: float = 1.0
    per: float = 1.0
    is_percent: bool = False
    name: str = ""  # FIT, for a unit that has a name of its own

    @property
    def scale(self) -> float:
        return self.factor / self.per / (100 if self.is_percent else 1)

    @property
    def step(self) -> float | None:
        """The time that this unit gives to one step, if it may stand over probabilities."""
        if not self.is_rate:
            return self.factor
        return None if self.name or self.factor != 1 else self.per

    def as_rate(self) -> StatedUnit:
        """The unit of a rate, where a unit of time such as `1000 h` stands for its inverse."""
        return self if self.is_rate else StatedUnit(self.time, True, per=self.factor)

    def is_same_as(self, time_unit: str) -> bool:
        return self.scale == 1 and not self.name and time_unit_of(time_unit) == self.time

    def written_on(self, text: str) -> str:
        """An expression for the number `text` in this unit."""
        text = text if re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", text) else f"({text})"
        text = text if self.scale == 1 else f"({text}*{self.scale:.12g})"
        if self.is_rate and not self.name:
            return f"{text}/{self.time}"
        return f"{text} {self.name or self.time}"


def normalized(text: str) -> str:
    """Text with raised powers, wide letters, hyphens and thousands marks made plain."""
    raised = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda match: f"^{match[0]}", text)
    plain = unicodedata.normalize("NFKC", raised).replace("−", "-")
    plain = re.sub(r"\^[({](-?\d+)[)}]", r"^\1", plain)
    plain = re.sub(r"(?<=\w)[‐–](?=\w)", "-", plain)
    return re.sub(r"(?<=\d)[,. ](?=000(?!\d|[eE][-+\d]))", "", " ".join(plain.split()))


def _number(text: str | None) -> float:
    text = (text or "1").lstrip("x×*· ").removesuffix("s of")
    return float(NUMBER_WORDS.get(text) or text.replace(" ", "").replace("10^", "1e"))


def unit_from(match: re.Match[str]) -> StatedUnit | None:
    """The unit that a match of `UNIT` states, if it makes sense."""
    factor, count, word = _number(match["factor"]), _number(match["count"]), match["word"]
    is_rate, is_percent = bool(match["per"] or match["inverse"]), bool(match["percent"])
    if not factor * count or (match["per"] and match["inverse"]) or (is_percent and not is_rate):
        return None
    if word in FAILURE_RATES:
        name = word.upper().removesuffix("S")
        return None if is_rate else StatedUnit("hour", True, factor, name=name)
    if word in _MILLISECONDS:
        return None if is_rate else StatedUnit("second", False, factor / 1000)
    return StatedUnit(WORDS[word], is_rate, factor, count, is_percent)


def stated_unit(text: str) -> StatedUnit | None:
    """The unit that is the whole of this text, or None."""
    text = normalized(text[:100]).lower()
    if re.search(r"(hundred|thousand|illion|\b000)s\W*$", text):  # whose s is no second
        return None
    for time, form in _CLOCK_FORMATS.items():
        if re.fullmatch(form, re.sub(r"^[(\[](.*)[)\]]$", r"\1", text)):
            return StatedUnit(time)
    text = re.sub(r"^(.+)\(%\)$", r"% \1", text)
    match = UNIT.fullmatch(re.sub(r"[(){}\[\]]", "", text).strip().removeprefix("in "))
    return unit_from(match) if match else None


def expression_of(
    cell: str, style: NumberStyle, unit: StatedUnit | None, time_unit: str, is_time: bool
) -> str:
    """A cell as a model file would write it. A unit or % in the cell overrides `unit`."""
    counts_minutes = unit is not None and unit.time == "minute"
    if is_time and (hours := hours_in(cell, counts_minutes)) is not None:
        return f"{hours} hour" if hours.denominator == 1 else f"({hours}) hour"
    text = style.plain(cell, is_time)
    if unit is None or has_unit(text):
        return text
    unit = unit._replace(is_percent=unit.is_percent and "%" not in cell)
    return text if unit.is_same_as(time_unit) else unit.written_on(text)


def cell_has_unit(cell: str) -> bool:
    """Whether a cell is a duration, or a number with a unit, in any style of numbers."""
    return hours_in(cell) is not None or has_unit(re.sub(r"(?<=\d)([, '’](?=\d)| ?%)", "", cell))
