"""The symbols of a derivation, chosen so that none looks like one of the user's parameters."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection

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

# For each role, the letters to try in turn.
_CHOICES = {
    "probability": "p q P b",
    "sojourn": "mu psi theta chi",
    "cycle": "m c L M",
    "time_in": "tau sigma zeta omega",
    "count": "nu n eta kappa",
    "total": "V T R X",
    "weight": "w x v y",
    "stationary": "pi Pi xi rho",
    "numerator": "N U W Y",
    "denominator": "D V Z H",
    "time": "t u x z y",
    "index": "j k i l h",
    "argument": "s z u v",
    "density": "g h f k",
}


class Notation:
    """Makes symbols, and remembers how each is written in text and in LaTeX."""

    def __init__(self, graph: Graph) -> None:
        self.graph, model = graph, graph.space.model
        self.written: dict[Expr, Line] = {}
        self.used: set[str] = set()
        self.short_names: dict[str, str] = {}  # the abbreviations of clocks' long names
        taken = {plain_name(name) for name in [*model.parameters, *model.measures]}
        bare = ("time", "index", "argument", "numerator", "denominator")

        def is_free(role: str, letter: str) -> bool:
            shown = GREEK.get(letter, letter)
            pattern = f"{shown}([₀-₉]+|_.*)" + ("?" if role in bare else "")
            return not any(re.fullmatch(pattern, name) for name in taken)

        self.letters = {
            role: next((c for c in choices.split() if is_free(role, c)), choices[0] * 3)
            for role, choices in _CHOICES.items()
        }
        self.time, self.index, self.argument = (sympy.Symbol(self.letters[r]) for r in bare[:3])
        numbers = state_numbers(graph.space.names)
        self.numbers = [numbers[name] for name in graph.space.names]
        first = max(map(int, self.numbers)) + 1
        self.numbers += [str(first + hidden) for hidden in range(graph.size - graph.space.count)]

    def states(self, regenerative: Collection[int]) -> list[tuple[str, str, bool]]:
        """Each state's number and name, and whether it is one of the `regenerative` states."""
        graph, rows = self.graph, []
        for state, number in enumerate(self.numbers):
            note = " (a later phase)" if state >= graph.space.count else ""
            rows.append((number, graph.state_name(state) + note, state in regenerative))
        return rows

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
        tilde, tex = "~" if stopped else "", math_name(letter).strip()
        symbol = sympy.Symbol(f"{letter}{tilde}_{index}" + (f"^({upper})" if upper else ""))
        plain, tex = GREEK.get(letter, letter) + tilde, rf"\tilde{{{tex}}}" if stopped else tex
        # With ten states or more, p_15 could be p_1,5 or belong to state 15.
        if index := ("," if max(map(len, self.numbers)) > 1 else "").join(numbers):
            plain, tex = f"{plain}_{index}", f"{tex}_{{{index}}}"
        if upper and states:
            tex, plain = rf"{tex}^{{({tex_word(upper)})}}", f"{plain}^({upper})"
        elif upper:
            tex, plain = rf"{tex}_{{{tex_word(upper)}}}", f"{plain}_{upper}"
        self.written[symbol] = Line(plain, None, tex)
        uses = {role: True, "via": via is not None, "stopped": stopped}
        self.used |= {key for key, is_used in uses.items() if is_used}
        return symbol

    def _abbreviated(self, word: str) -> str:
        """A name such as pm_due is replaced by its initials, which the legend explains."""
        if word.isalnum() or not word[0].isalpha() or letter_and_subscript(word):
            return word
        if word not in self.short_names:
            short = "".join(part[0] for part in re.findall(r"[^\W_]+", word))
            taken = {*self.short_names.values(), *self.graph.space.model.clocks}
            short = short if short.isascii() else "c"
            choices = (f"{short}{number or ''}" for number in itertools.count() if number != 1)
            self.short_names[word] = next(choice for choice in choices if choice not in taken)
        return self.short_names[word]

    def clock_word(self, clock: int) -> str:
        """A clock's name. An unnamed clock goes by the numbers of the states that it joins."""
        graph, timers = self.graph, self.graph.space.timers
        if not timers[clock].private:
            return timers[clock].name
        transition = int((graph.clock == clock).argmax())
        ends = graph.owner[[graph.source[transition], graph.target[transition]]]
        word = pair_index(*(self.numbers[end] for end in ends))
        earlier = (self.clock_word(c) for c in graph.clocks if c < clock and timers[c].private)
        return word + "'" * sum(other.rstrip("'") == word for other in earlier)

    def of_distribution(self, clock: int, role: str, order: int) -> Expr:
        """The symbol for a clock's survival function, density, transform or moment."""
        word, letter = self.clock_word(clock), self.letters["density"]
        name = re.sub(r"\W", "_", word) + (f"_{clock}" if not word.isidentifier() else "")
        self.used.add(role)
        word = self._abbreviated(word)
        subscript = f"_{{{tex_word(word)}}}"
        if role == "moment":
            symbol = sympy.Symbol(f"moment{order}_{name}" if order > 1 else f"mean_of_{name}")
            plain, tex = (f"^{order}", f"^{{{order}}}") if order > 1 else ("", "")
            self.written[symbol] = Line(
                f"E[{word}{plain}]", None, rf"\mathrm{{E}}[X{subscript}{tex}]"
            )
            return symbol
        python = plain = tex = letter
        if role == "survival":
            python = plain = f"{letter.upper()}bar"
            tex = rf"\bar{{{letter.upper()}}}"
        elif role == "transform":
            python = f"{letter}star{order or ''}"
            plain += "*" + ("'" * order if order < 4 else f"^({order})")
            tex += "^{*" + (r"\prime" * order if order < 4 else f"({order})") + "}"
        function = sympy.Function(f"{python}_{name}")
        self.written[function] = Line(f"{plain}_{word}", None, tex + subscript)
        return function


def tex_word(word: str) -> str:
    """A user's name as LaTeX for use inside mathematics."""
    if word.isascii() and word.replace(",", "").isdigit():
        return word
    line = typeset_name(word)
    return line.tex[1:-1] if line.marked else rf"\text{{{line.tex}}}"
