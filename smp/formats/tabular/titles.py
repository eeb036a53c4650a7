"""The lines of text above and below a table, and the units that they state."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from smp.expressions.syntax import excerpt
from smp.expressions.time_units import WORDS
from smp.formats.tabular.cells import folded
from smp.formats.tabular.sheets import Sheet, filled
from smp.formats.tabular.units import UNIT, StatedUnit, normalized, unit_from
from smp.formats.tabular.workbooks import Row

_LONGEST_TITLE = 1000  # characters that are searched for a unit
_IN_TEXT = re.compile(rf"(?:(?<![a-z\d.])|(?=/)){UNIT.pattern}")
_ADJECTIVES = {"hourly": "hour", "daily": "day", "weekly": "week", "monthly": "month"}
_ADJECTIVES |= {"yearly": "year", "annual": "year"}
_ADJECTIVE = re.compile(
    rf"\b({'|'.join(_ADJECTIVES)})(?= (?:\w+ ){{0,2}}(?:rate|probabilit|matri|transition))"
)
_SUBJECT = re.compile(r"time|rate|duration|\bage|\bunit|mt[bt][fr]|generator|intensit|matri|step")
_INTRODUCES = re.compile(r"(^|[(\[]|\bin|\bunits?( of( time)?)?( is| are)?\W*|[:=])\s*$")
_INTRODUCES_A_STEP = re.compile(
    r"\b(step|interval|cycle|period|every|each|over|after)s?\b\D{0,12}$"
)
_FOLLOWS_A_STEP = re.compile(r" (\w+ )?(step|interval|cycle|transition|probabilit|matri)")
_LONG_WORDS = "|".join(word for word in (*WORDS, *_ADJECTIVES) if len(word) > 1)
_ENDS_IN_A_TIME = re.compile(rf"\b({_LONG_WORDS}|h|d)\s*$")
# What may be part of a unit, where it is left over.
_HINT = re.compile(
    rf"\b(?:{_LONG_WORDS}|quarterly|per \w+|thousands?|millions?|percent)\b|10\^\S*|\de-\d+|%|1/\w+"
)


class Title(NamedTuple):
    line: int | None  # None for the name of a worksheet
    text: str


@dataclass
class _Phrase:
    """The words in a title that state a unit."""

    title: Title
    words: str
    subject: str  # the words that lead up to them
    unit: StatedUnit
    is_only_a_step: bool = False  # as "2 years" is; it may else be how long the log ran
    is_used: bool = False


def _is_a_scale(found: re.Match[str], unit: StatedUnit) -> bool:
    """Whether the number before a unit scales it, rather than being part of the sentence."""
    digits = found["factor"]
    is_small = 1 < unit.factor < 100 or (unit.factor == 1 and found["per"] != "/")
    return not digits or (math.log10(unit.factor).is_integer() and not is_small)


def _phrases_in(title: Title) -> Iterator[_Phrase]:
    cased = normalized(title.text[:_LONGEST_TITLE])
    text, end = cased.lower(), 0
    for found in _ADJECTIVE.finditer(text):
        yield _Phrase(title, found[0], "", StatedUnit(_ADJECTIVES[found[1]], True))
    for found in _IN_TEXT.finditer(text):
        before, word = text[: found.start()], cased[slice(*found.span("word"))]
        subject, is_introduced = before[end:], bool(_INTRODUCES.search(before))
        if (unit := unit_from(found)) is None:
            continue
        if len(word) == 1:  # as in Pump (A), N/A, or "in a plant"
            is_likely = found["factor"] or found["per"] == "per" or _SUBJECT.search(subject)
            is_alone = text.strip("()[] ") == found[0]
            is_article = word == "a" and found["per"] != "/"
            if word.isupper() or is_article or not (is_likely or is_alone):
                continue
        is_scaled, is_step = _is_a_scale(found, unit), False
        if unit.name:
            is_unit = word[:3].isupper() or (is_introduced and bool(before))
        elif unit.is_rate:  # but not "8 hours per day"
            is_unit = not _ENDS_IN_A_TIME.search(before)
        else:
            is_ordinal = word.lower() == "second" and not found["factor"]
            is_whole = bool(before) or found.end() == len(text)
            is_unit = is_introduced and is_whole and not is_ordinal
            if not is_scaled or (found["factor"] and not _SUBJECT.search(subject)):
                follows = _FOLLOWS_A_STEP.match(text, found.end())
                is_step = is_unit = bool(is_unit or follows or _INTRODUCES_A_STEP.search(before))
        if is_unit:
            unit = unit if is_scaled or is_step else unit._replace(factor=1.0)
            end = found.end()
            yield _Phrase(title, found[0], subject, unit, is_step)


class Titles:
    """Ask it for each column's unit, then `report` whatever it holds that was not used."""

    def __init__(self, sheet: Sheet, rows: Iterable[Row]) -> None:
        self.sheet = sheet
        texts = ((line, ", ".join(filled(cells))) for line, cells in rows)
        self.titles = [Title(line, text) for line, text in texts if text and text[:4] != "sep="]
        searched = [*self.titles, Title(None, sheet.name)]
        self.phrases = [phrase for title in searched for phrase in _phrases_in(title)]

    def search_too(self, line: int, text: str) -> None:
        """Add text that is reported only if it speaks of a unit, such as a matrix's corner."""
        phrases = list(_phrases_in(title := Title(line, text.strip())))
        if phrases or _HINT.search(normalized(text).lower().replace("%", "")):
            self.titles.append(title)
            self.phrases += phrases

    def name(self, header_line: int) -> str | None:
        """The first title above the header, which names a model."""
        return next((text for line, text in self.titles if line and line < header_line), None)

    def _taken(self, phrases: list[_Phrase], own: StatedUnit | None) -> StatedUnit | None:
        if own is None and phrases:
            first, own = phrases[0], phrases[0].unit
            for other in (phrase for phrase in phrases if phrase.unit != own):
                raise self.sheet.error(
                    other.title.line,
                    f"the title gives both '{first.words}' and '{other.words}'; write the unit "
                    "in each column's heading, or beside each number",
                )
        for phrase in phrases:
            phrase.is_used |= phrase.unit == own
        return own

    def unit_for(
        self, name: str, is_rate: bool, own: StatedUnit | None, others: Collection[str] = ()
    ) -> StatedUnit | None:
        """That of the column `name`: its `own`, or else one that is not meant for the `others`."""
        fitting = [p for p in self.phrases if p.unit.is_rate == is_rate and not p.is_only_a_step]
        named = [p for p in fitting if name in folded(p.subject)]
        general = [p for p in fitting if not any(other in folded(p.subject) for other in others)]
        return self._taken(named or general, own)

    def step_unit(self, own: StatedUnit | None) -> StatedUnit | None:
        """The length of a step, as a unit of time with a factor."""

        def as_step(unit: StatedUnit) -> StatedUnit:
            return StatedUnit(unit.time, factor=unit.step) if unit.step else unit

        for phrase in self.phrases:
            phrase.unit = as_step(phrase.unit)
        fitting = [phrase for phrase in self.phrases if not phrase.unit.is_rate]
        counted = [
            p for p in fitting if p.is_only_a_step or p.words[0] in "p/%" or p.unit.factor != 1
        ]
        return self._taken(counted or fitting, own and as_step(own))

    def any_unit(self) -> StatedUnit | None:
        """A plain unit of time, from a title that speaks of rates or of times."""
        plain = [
            p for p in self.phrases if p.unit.scale == 1 and not (p.unit.name or p.is_only_a_step)
        ]
        return self._taken(plain, None)

    def report(self, name: str | None, lacks_unit: bool) -> None:
        """`name` is the title that names the model; `lacks_unit` that some number has no unit."""
        remedy = (
            "if it gives a unit, write that in the heading, as in 'time (days)' or 'rate (1/h)'"
        )
        for phrase in (p for p in self.phrases if p.title.line is None and p.is_used):
            self.sheet.warn(None, f"the unit '{phrase.words}' was taken from the sheet's name")
        for title in self.titles:
            phrases = [phrase for phrase in self.phrases if phrase.title == title]
            rest = normalized(title.text[:_LONGEST_TITLE]).lower()
            for phrase in phrases:
                rest = rest.replace(phrase.words, " ", 1)
            unused = [p.words for p in phrases if not (p.is_used or p.is_only_a_step)]
            if lacks_unit or any(phrase.is_used for phrase in phrases):
                unused += [p.words for p in phrases if not p.is_used] + _HINT.findall(rest)
            if unused:
                message = f"'{unused[0]}' in {excerpt(title.text)} was not used; {remedy}"
                self.sheet.warn(title.line, message)
            elif title.text != name and not any(phrase.is_used for phrase in phrases):
                self.sheet.warn(title.line, f"the text {excerpt(title.text)} was ignored")
