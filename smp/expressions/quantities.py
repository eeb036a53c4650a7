"""Values with units of time, such as `90 min` or `2/year`, as plain numbers in one unit."""

from __future__ import annotations

import re
from collections.abc import Collection
from fractions import Fraction

from smp.errors import ModelError
from smp.expressions.syntax import MOST_CHARACTERS, Node, Parser, excerpt, narrowed, unparse
from smp.expressions.time_units import FAILURE_RATES, HOURS, WORDS, time_unit_of

_WORD = "|".join([*WORDS, *FAILURE_RATES])
_MAY_HAVE_UNIT = re.compile(rf"(?:[\d.)/÷∕⁄]\s*|\bper\s+)(?:{_WORD})(?![a-z_0-9])", re.IGNORECASE)
_LONGEST_FOLDED = 30  # characters of a number that is multiplied out exactly
_SURE = 3  # letters, from which a word after any / is a unit and not a mistyped name


def _plain(number: Fraction) -> Node:
    """The number as a decimal where that is exact, and otherwise as a ratio."""
    if Fraction(text := f"{float(number):.15g}") == number:
        return Node("number", text)
    parts = (Node("number", str(whole)) for whole in number.as_integer_ratio())
    return Node("chain", "", tuple(parts), ("/",))


def _scaled(node: Node, factor: Fraction) -> Node:
    is_tame = node.kind == "number" and not re.search(r"[eE][-+]?\d{3}", node.text)
    if is_tame and len(node.text) < _LONGEST_FOLDED:
        return _plain(Fraction(node.text) * factor)
    return node if factor == 1 else Node("chain", "", (node, _plain(factor)), ("*",))


class _Converter(Parser):
    """A parser that multiplies each unit out as it meets it."""

    def __init__(self, source: str, time_unit: str, names: Collection[str]) -> None:
        self.time_unit, self.names, self.passed = time_unit, names, ["", ""]
        self.powers: list[int] = []  # of time, in each unit that was met
        super().__init__(source)

    def advance(self) -> str:
        self.passed = [self.passed[-1], self.token]
        return super().advance()

    def _is_unit(self) -> bool:
        word = self.token.lower()
        is_call = self.text[self.position :].lstrip().startswith("(")
        is_known = word in WORDS or word in FAILURE_RATES
        return self.kind == "name" and is_known and not is_call and self.token not in self.names

    def _unit(self, sign: int = 1) -> Fraction:
        """The size of the unit that comes next, with any power, in the model's unit."""
        word, target = self.advance(), time_unit_of(self.time_unit)
        if target is None:
            has = f"'{self.time_unit}' is not one" if self.time_unit else "it names none"
            raise ModelError(
                f"{excerpt(self.source)} has the unit '{word}', so the model needs a unit of time, "
                f"and {has}; add 'time_unit: hours' to it, or days or years"
            )
        power = 1
        if self.token in ("^", "**"):
            self.advance()
            if not re.fullmatch(r"-?[123]", text := unparse(self.operand())):
                raise self.fail("a unit takes a power from -3 to 3")
            power = int(text)
        if rate := FAILURE_RATES.get(word.lower()):
            self.powers.append(-sign * power)
            return (rate * HOURS[target]) ** (sign * power)
        self.powers.append(sign * power)
        return (HOURS[WORDS[word.lower()]] / HOURS[target]) ** (sign * power)

    def atom(self) -> Node:
        before, sign = self.passed
        is_number = bool(re.match(r"[\d.]", before))
        is_sure = len(self.token) >= _SURE or ((is_number or before == ")") and self.token != "a")
        if sign == "/" and is_sure and self._is_unit():
            return _plain(1 / self._unit(-1))
        may_have_unit, node = self.kind == "number" or self.token == "(", super().atom()
        if may_have_unit and self._is_unit():
            if sign in ("^", "**") or (sign == "/" and is_number and node.kind == "number"):
                raise self.fail(
                    "brackets must show what the unit belongs to, as in 1/(500 h) or (1/2) day"
                )
            node = _scaled(node, self._unit())
        if self.token == "per" and "per" not in self.names:
            self.advance()
            count = Node("number", self.advance()) if self.kind == "number" else None
            if not self._is_unit():
                raise self.fail("'per' needs a unit of time, as in 2 per year")
            node = _scaled(node, self._unit(-1))
            node = Node("chain", "", (node, count), ("/",)) if count else node
        return node


def converted(text: str, time_unit: str, names: Collection[str]) -> tuple[str, int]:
    """Rewrite an expression without units. A name in `names` is never taken as a unit.

    Also returns its power of time: 1 for a lone time, -1 for a lone rate, and otherwise 0.
    """
    if len(text) > MOST_CHARACTERS or not _MAY_HAVE_UNIT.search(narrowed(text)):
        return text, 0
    reader = _Converter(narrowed(text), time_unit, names)
    node = reader.whole()
    if not reader.powers:
        return text, 0
    is_lone = len(reader.powers) == 1 and not re.search(r"/\s*[\d(]|[*^]\s*\(|\w\(", text)
    return unparse(node), reader.powers[0] if is_lone and not node.names() else 0
