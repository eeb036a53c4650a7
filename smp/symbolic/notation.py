"""The symbols of a derivation, chosen so that none looks like one of the user's parameters."""

from __future__ import annotations

import itertools
import re

import sympy

from smp.expressions.names import (
    GREEK,
    Line,
    letter_and_subscript,
    math_name,
    pair_index,
    plain_name,
    state_numbers,
    typeset_name,
)
from smp.statespace.graph import Graph
from smp.symbolic.trees import Expr

_CHOICES = {
    "probability": "p q P b",
    "sojourn": "mu psi theta chi",
    "cycle": "m c L M",
    "stay": "tau sigma zeta omega",
    "count": "nu n eta kappa",
    "total": "V T R X",
    "weight": "w x v y",
    "stationary": "pi Pi xi rho",
    "top": "N U W Y",
    "bottom": "D V Z H",
    "time": "t u x z y",
    "index": "j k i l h",
    "argument": "s z u v",
    "law": "g h f k",
}


class Notation:
    """Makes symbols, and remembers how each is written in text and in LaTeX."""

    def __init__(self, graph: Graph) -> None:
        self.graph, model = graph, graph.space.model
        self.written: dict[Expr, Line] = {}
        self.used: set[str] = set()
        self.short_names: dict[str, str] = {}  # of the clocks whose own would make clumsy symbols
        taken = {plain_name(name) for name in [*model.parameters, *model.measures]}
        bare = ("time", "index", "argument", "top", "bottom")

        def is_free(role: str, letter: str) -> bool:
            shown = GREEK.get(letter, letter)
            return not any(
                re.fullmatch(f"{shown}([₀-₉]+|_.*){'?' * (role in bare)}", name) for name in taken
            )

        self.letters = {
            role: next((c for c in choices.split() if is_free(role, c)), choices[0] * 3)
            for role, choices in _CHOICES.items()
        }
        self.time, self.index, self.argument = (
            sympy.Symbol(self.letters[role]) for role in bare[:3]
        )
        numbers = state_numbers(graph.space.names)
        self.numbers = [numbers[name] for name in graph.space.names]
        first = max(map(int, self.numbers)) + 1
        self.numbers += [str(first + hidden) for hidden in range(graph.size - graph.space.count)]

    def symbol(
        self,
        role: str,
        *states: int,
        via: int | None = None,
        about: str | None = None,
        stopped: bool = False,
    ) -> Expr:
        """Such as p_01, p_13^(5) or nu_0^(visits). A tilde marks periods that stop at failure."""
        letter, numbers = self.letters[role], [self.numbers[state] for state in states]
        index = pair_index(*numbers) if len(numbers) == 2 else "".join(numbers)
        upper = self.numbers[via] if via is not None else about
        symbol = sympy.Symbol(f"{letter}{'~' * stopped}_{index}" + f"^({upper})" * bool(upper))
        index = self._index(numbers)
        tex = math_name(letter).strip()
        tex = (rf"\tilde{{{tex}}}" if stopped else tex) + f"_{{{index}}}" * bool(index)
        plain = GREEK.get(letter, letter) + "~" * stopped + f"_{index}" * bool(index)
        if upper and states:
            tex, plain = rf"{tex}^{{({tex_word(upper)})}}", f"{plain}^({upper})"
        elif upper:
            tex, plain = rf"{tex}_{{{tex_word(upper)}}}", f"{plain}_{upper}"
        self.written[symbol] = Line(plain, None, tex)
        self.used |= {role, *["via"] * (via is not None), *["stopped"] * stopped}
        return symbol

    def _index(self, numbers: list[str]) -> str:
        """With ten states or more, p_15 could be p_1,5 or belong to state 15."""
        return ("," if max(map(len, self.numbers)) > 1 else "").join(numbers)

    def _short(self, word: str) -> str:
        """A name such as pm_due gives way to its initials, which the notation explains."""
        if word.isalnum() or not word[0].isalpha() or letter_and_subscript(word):
            return word
        if word not in self.short_names:
            short = "".join(part[0] for part in re.findall(r"[^\W_]+", word))
            taken = {*self.short_names.values(), *self.graph.space.model.clocks}
            short = short if short.isascii() else "c"
            twins = (f"{short}{number or ''}" for number in itertools.count() if number != 1)
            self.short_names[word] = next(own for own in twins if own not in taken)
        return self.short_names[word]

    def clock_word(self, clock: int) -> str:
        timer = self.graph.space.timers[clock]
        if not timer.private:
            return timer.name
        transition = int((self.graph.clock == clock).argmax())
        ends = (
            self.numbers[self.graph.owner[end[transition]]]
            for end in (self.graph.source, self.graph.target)
        )
        word = pair_index(*ends)
        twins = [
            c
            for c in self.graph.clocks
            if c < clock
            and self.graph.space.timers[c].private
            and self.clock_word(c).rstrip("'") == word
        ]
        return word + "'" * len(twins)

    def of_distribution(self, clock: int, role: str, order: int) -> Expr:
        """The survival function, density, transform or a moment of a clock."""
        word, letter = self.clock_word(clock), self.letters["law"]
        name = re.sub(r"\W", "_", word) + (f"_{clock}" if not word.isidentifier() else "")
        self.used.add(role)
        word = self._short(word)
        if role == "moment":
            symbol = sympy.Symbol(f"moment{order}_{name}" if order > 1 else f"mean_of_{name}")
            plain, tex = (f"^{order}", f"^{{{order}}}") if order > 1 else ("", "")
            self.written[symbol] = Line(
                f"E[{word}{plain}]", None, rf"\mathrm{{E}}[X_{{{tex_word(word)}}}{tex}]"
            )
            return symbol
        primes = "'" * order if order < 4 else f"^({order})"
        python, plain, tex = {
            "survival": (
                f"{letter.upper()}bar",
                f"{letter.upper()}bar_{word}",
                rf"\bar{{{letter.upper()}}}_{{{tex_word(word)}}}",
            ),
            "density": (letter, f"{letter}_{word}", f"{letter}_{{{tex_word(word)}}}"),
            "transform": (
                f"{letter}star{order or ''}",
                f"{letter}*{primes}_{word}",
                f"{letter}^{{*"
                + (r"\prime" * order if order < 4 else f"({order})")
                + f"}}_{{{tex_word(word)}}}",
            ),
        }[role]
        function = sympy.Function(f"{python}_{name}")
        self.written[function] = Line(plain, None, tex)
        return function


def tex_word(word: str) -> str:
    """A user's name inside mathematics."""
    line = typeset_name(word)
    return (
        word
        if word.isascii() and word.replace(",", "").isdigit()
        else line.tex[1:-1]
        if line.marked
        else rf"\text{{{line.tex}}}"
    )
