"""The lines of text above and below a table, and the units that they state."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from smp.errors import listing
from smp.expressions.syntax import excerpt
from smp.expressions.time_units import WORDS
from smp.formats.tabular.cells import folded
from smp.formats.tabular.sheets import Sheet, filled
from smp.formats.tabular.units import NUMBER_WORDS, UNIT, StatedUnit, normalized, unit_from
from smp.formats.tabular.workbooks import Row

_LONGEST_TITLE = 1000  # characters that are searched for a unit
_IN_TEXT = re.compile(rf"(?:(?<![a-z\d.])|(?=/)){UNIT.pattern}")
_PERIODS = {
    **{f"{time}ly": (1, time) for time in ("hour", "week", "month", "year")},
    **{"daily": (1, "day"), "fortnightly": (2, "week"), "quarterly": (3, "month")},
    **{"annual": (1, "year"), "biennial": (2, "year"), "triennial": (3, "year")},
}
# The periods that a prefix stands for. "Bi-weekly" may be every two weeks or twice a week.
_PREFIXES = {"": 1.0, "semi": 0.5, "twice": 0.5, **NUMBER_WORDS}
_SPACED_PREFIX = rf"(?:^|(?<=[:,] )|(?<=\())\d\d?|bi|tri|times|{'|'.join(filter(None, _PREFIXES))}"
_PERIOD = re.compile(
    rf"(?<![\w./⁄-])(?P<prefix>(?:{_SPACED_PREFIX}) "
    rf"|[\w./⁄-]*?)(?P<period>{'|'.join(_PERIODS)})(?:i[sz]ed)?"
    r"(?= (?:\w+ ){0,2}(?:rate|probabilit|matri|transition))"
)
_SUBJECT = re.compile(r"time|rate|duration|\bage|\bunit|mt[bt][fr]|generator|intensit|matri|step")
_INTRODUCES = re.compile(r"(^|[(\[]|\bin|\bunits?( of( time)?)?( is| are)?\W*|[:=])\s*$")
_INTRODUCES_A_STEP = re.compile(
    r"\b(step|interval|cycle|period|every|each|over|after)s?\b\D{0,12}$"
)
_FOLLOWS_A_STEP = re.compile(r" (\w+ )?(step|interval|cycle|transition|probabilit|matri)")
_LONG_WORDS = "|".join(word for word in (*WORDS, *_PERIODS) if len(word) > 1)
_ENDS_IN_A_TIME = re.compile(rf"\b({_LONG_WORDS}|h|d)\s*$")
# Scales, numbers, time words and counts. One that is left once units are read causes a warning.
_SCALE = (
    r"(?:10\^|\d[\d.]*e)[-+]?\d+|(?<![a-z])[x×] ?\d[\d.]*(?:[e^][-+]?\d+)?|[%‰]|\(k\)"
    r"|\b(?:pp[mb]|pct|percent\w*|per \w+|mio|mln|bn|basis points?|kilo|mega|milli|micro|nano|e-\d+"
    r"|(?:tenth|hundred|thousand|[mb]illion)(?:th)?s?)\b"
)
_NUMBER = r"(?<![\w.])(?<![a-z]-)\.?\d+(?:[.,]\d+)*\w*"  # but not a name such as P1 or P-101
_TIME = rf"\b(?:{_LONG_WORDS}|\w+(?:annual|ennial|weekly|monthly|yearly))\b|1/\w+"
_COUNT = rf"\b(?:\w+teen|(?:twen|thir|for|fif|six)ty|quarter|{'|'.join(filter(None, _PREFIXES))})\b"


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
    is_only_a_step: bool = False  # "2 years" may be a DTMC's step, but not a column's unit
    is_ambiguous: bool = False
    is_used: bool = False


def _is_a_scale(match: re.Match[str], unit: StatedUnit) -> bool:
    """Whether the number before a unit scales it, rather than being part of the sentence."""
    digits = match["factor"]
    is_small = 1 < unit.factor < 100 or (unit.factor == 1 and match["per"] != "/")
    # "Per million per year" and "x 10^6 per hour" may well mean a millionth.
    if unit.is_rate and unit.factor > 1 and not unit.name:
        return False
    return not digits or (math.log10(unit.factor).is_integer() and not is_small)


def _period_phrase(title: Title, match: re.Match[str]) -> _Phrase:
    """The unit of an adjective such as `annual`, `6-monthly` or `half-yearly`."""
    prefix, (length, time) = match["prefix"].rstrip("- "), _PERIODS[match["period"]]
    count = float(prefix) if re.fullmatch(r"\d{1,3}(\.\d+)?", prefix) else _PREFIXES.get(prefix)
    unit = StatedUnit(time, True, per=length * (count or 1))
    return _Phrase(title, match[0], "", unit, is_ambiguous=not count)


def _phrases_in(title: Title) -> Iterator[_Phrase]:
    cased = normalized(title.text[:_LONGEST_TITLE])
    text, end = cased.lower(), 0
    yield from (_period_phrase(title, match) for match in _PERIOD.finditer(text))
    for match in _IN_TEXT.finditer(text):
        before, word = text[: match.start()], cased[slice(*match.span("word"))]
        subject, is_introduced = before[end:], bool(_INTRODUCES.search(before))
        if (unit := unit_from(match)) is None:
            continue
        if len(word) == 1:  # as in Pump (A), N/A, or "in a plant"
            is_likely = match["factor"] or match["per"] == "per" or _SUBJECT.search(subject)
            is_alone = text.strip("()[] ") == match[0]
            is_article = word == "a" and match["per"] != "/"
            if word.isupper() or is_article or not (is_likely or is_alone):
                continue
        is_scaled, is_step = _is_a_scale(match, unit), False
        if unit.name:
            is_unit = word[:3].isupper() or (is_introduced and bool(before))
        elif unit.is_rate:  # but not "8 hours per day"
            is_unit = not _ENDS_IN_A_TIME.search(before)
        else:
            is_ordinal = word.lower() == "second" and not match["factor"]
            is_whole = bool(before) or match.end() == len(text)
            is_unit = is_introduced and is_whole and not is_ordinal
            if not is_scaled or (match["factor"] and not _SUBJECT.search(subject)):
                follows = _FOLLOWS_A_STEP.match(text, match.end())
                is_step = is_unit = bool(is_unit or follows or _INTRODUCES_A_STEP.search(before))
        if is_unit:
            words, end = match[0], match.end()
            if not (is_scaled or is_step):
                words, unit = text[match.end("factor") : end].strip(), unit._replace(factor=1.0)
            # "1/2 year" may be half a year, or once in two years.
            is_fraction = bool(re.match(r"[1-9] ?/ ?[2-9](?!\d)", words))
            yield _Phrase(title, words, subject, unit, is_step, is_fraction)


class Titles:
    """A table's titles and footnotes. Ask for each column's unit, then `report` the rest."""

    def __init__(self, sheet: Sheet, rows: Iterable[Row]) -> None:
        self.sheet = sheet
        texts = ((line, ", ".join(filled(cells))) for line, cells in rows)
        self.titles = [Title(line, text) for line, text in texts if text and text[:4] != "sep="]
        self.phrases = [phrase for title in self.titles for phrase in _phrases_in(title)]
        self._other_uses = list[tuple[Title, str]]()
        self.search_too(None, sheet.name)

    def search_too(self, line: int | None, text: str) -> None:
        """Add text that is reported only if it speaks of a unit, such as a matrix's corner."""
        phrases = list(_phrases_in(title := Title(line, text.strip())))
        if phrases or re.search(f"{_SCALE}|{_TIME}", normalized(text).lower()):
            self.titles.append(title)
            self.phrases += phrases

    def mark_used(self, title: Title, words: str) -> None:
        """Record that words which state no unit, such as a time zone, were used."""
        self._other_uses.append((title, words.lower()))

    def name(self, header_line: int) -> str | None:
        """The first title above the header, which names a model."""
        return next((text for line, text in self.titles if line and line < header_line), None)

    def _taken(self, phrases: list[_Phrase], stated: StatedUnit | None) -> StatedUnit | None:
        """The `stated` unit, or else the one that all `phrases` give. Marks those that agree."""
        if stated is None and phrases:
            for phrase in (phrase for phrase in phrases if phrase.is_ambiguous):
                raise self.sheet.error(
                    phrase.title.line,
                    f"'{phrase.words}' in the title can mean more than one period; write the "
                    "period as in 'per 2 weeks' or 'per 0.5 years'",
                )
            first, stated = phrases[0], phrases[0].unit
            for other in (phrase for phrase in phrases if phrase.unit != stated):
                raise self.sheet.error(
                    other.title.line,
                    f"the title gives both '{first.words}' and '{other.words}'; write the unit "
                    "in each column's heading, or beside each number",
                )
        for phrase in phrases:
            phrase.is_used |= phrase.unit == stated and not phrase.is_ambiguous
        return stated

    def unit_for(
        self, name: str, is_rate: bool, stated: StatedUnit | None, others: Collection[str] = ()
    ) -> StatedUnit | None:
        """The unit of column `name`: as `stated`, or from a phrase not meant for the `others`."""
        fitting = [p for p in self.phrases if p.unit.is_rate == is_rate and not p.is_only_a_step]
        named = [p for p in fitting if name in folded(p.subject)]
        general = [p for p in fitting if not any(other in folded(p.subject) for other in others)]
        return self._taken(named or general, stated)

    def step_unit(self, stated: StatedUnit | None) -> StatedUnit | None:
        """The length of a step, as a unit of time with a factor."""

        def as_step(unit: StatedUnit) -> StatedUnit:
            return StatedUnit(unit.time, factor=unit.step) if unit.step else unit

        for phrase in self.phrases:
            phrase.unit = as_step(phrase.unit)
        fitting = [phrase for phrase in self.phrases if not phrase.unit.is_rate]
        counted = [
            p for p in fitting if p.is_only_a_step or p.words[0] in "p/%" or p.unit.factor != 1
        ]
        return self._taken(counted or fitting, stated and as_step(stated))

    def any_unit(self) -> StatedUnit | None:
        """A plain unit of time, from a title that speaks of rates or of times."""
        plain = [
            p for p in self.phrases if p.unit.scale == 1 and not (p.unit.name or p.is_only_a_step)
        ]
        return self._taken(plain, None)

    def report(self, name: str | None, lacks_unit: bool, uses_percent: bool = False) -> None:
        """Warn of every title that was ignored, and of every unit, number or scale left in one.

        `name` is the title that names the model. `lacks_unit` says that some number of the table
        has no unit, and `uses_percent` that its numbers are known to be percentages.
        """
        for phrase in (p for p in self.phrases if p.title.line is None and p.is_used):
            self.sheet.warn(None, f"the unit '{phrase.words}' was taken from the sheet's name")
        for title in self.titles:
            phrases = [phrase for phrase in self.phrases if phrase.title == title]
            used = [phrase.words for phrase in phrases if phrase.is_used]
            leftovers = [_SCALE, _NUMBER]
            if used or lacks_unit:
                leftovers = [_TIME, _COUNT, *leftovers] if used else [_TIME, *leftovers]
            others = [words for other, words in self._other_uses if other == title]
            rest = normalized(title.text[:_LONGEST_TITLE]).lower()
            for words in (*(phrase.words for phrase in phrases), *others):
                whole_words = rf"(?<![a-z](?=[a-z])){re.escape(words)}(?![a-z])"
                rest = re.sub(whole_words, " ", rest, count=1)
            unused = [phrase.words for phrase in phrases if not phrase.is_used]
            unused += re.findall("|".join(leftovers), rest)
            if uses_percent:
                unused = [words for words in unused if not re.match("%|per ?cent", words)]
            if unused:
                self.sheet.warn(
                    title.line,
                    f"{listing(map(excerpt, unused))} in {excerpt(title.text)} "
                    f"{'were' if unused[1:] else 'was'} not used; write any unit or scale factor "
                    "in the heading, as in 'time (days)' or 'rate (1e-6/h)'",
                )
            elif title.line and title.text != name and not (used or others):
                self.sheet.warn(title.line, f"the text {excerpt(title.text)} was ignored")
