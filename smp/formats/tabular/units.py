"""The unit in a table's heading, such as `1/h`, `FIT`, `per million hours` or `days`."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from smp.expressions.time_units import FAILURE_RATES, time_unit_of

_SCALE = (
    r"(?:[x×*·]\s*)?(?:10\s*\^\s*-?\d\d?|\d{1,12}(?:\.\d{1,9})?(?:e-?\d\d?)?|million|thousand|%)"
)
_UNIT = re.compile(
    rf"(?:in\s+)?(?P<times>{_SCALE})?\s*(?:(?:failure|event|repair|fault)s?|f)??\s*"
    rf"(?P<per>/|per\b)?\s*(?P<over>{_SCALE})?\s*(?P<word>[a-z]+)\.?(?P<inverse>\s*\^?\s*-1)?"
)
_WORDED = {"million": "1e6", "thousand": "1e3", "%": "0.01"}


class HeadingUnit(NamedTuple):
    time: str  # hour, day, ...
    is_rate: bool
    scale: float = 1.0
    word: str = ""  # FIT, for a unit that has a name of its own

    def given(self, cell: str, time_unit: str) -> str:
        """A cell with this unit written on it, unless that is the model's own."""
        if self.scale == 1 and not self.word and time_unit_of(time_unit) == self.time:
            return cell
        cell = cell if re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", cell) else f"({cell})"
        cell = cell if self.scale == 1 else f"({cell}*{self.scale:.12g})"
        return (
            f"{cell}/{self.time}"
            if self.is_rate and not self.word
            else f"{cell} {self.word or self.time}"
        )


def _scale(text: str | None) -> float:
    text = re.sub(r"[x×*·\s]", "", text or "1").replace("10^", "1e")
    return float(_WORDED.get(text, text))


def heading_unit(text: str) -> HeadingUnit | None:
    raised = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda found: f"^{found[0]}", text)
    plain = unicodedata.normalize("NFKC", raised).replace("−", "-").lower().strip("()[] ")
    if len(plain) > 60 or not (
        found := _UNIT.fullmatch(re.sub(r"[(){}]|(?<=\d)[, ](?=000)", "", plain))
    ):
        return None
    times, over, word = _scale(found["times"]), _scale(found["over"]), found["word"]
    if (
        not times * over
        or (found["over"] and not found["per"])
        or (found["per"] and found["inverse"])
    ):
        return None
    if word in FAILURE_RATES and not (found["per"] or found["inverse"]):
        return HeadingUnit("hour", True, times, word.upper().removesuffix("S"))
    time = time_unit_of(word)
    return HeadingUnit(time, bool(found["per"] or found["inverse"]), times / over) if time else None
