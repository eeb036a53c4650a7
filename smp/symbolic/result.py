"""The result of `derive`."""

from __future__ import annotations

import html
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy
from sympy.printing.str import StrPrinter

from smp import door
from smp.expressions.names import GREEK, Line, plain_name
from smp.model.model import Model
from smp.results.long_run import title
from smp.symbolic.notation import Notation
from smp.symbolic.trees import Expr, outermost, parts_of, size_of, terms_in_order
from smp.tables import Displayed, Table, legible, printable

_LONGEST_SHOWN = 300  # symbols and numbers
TOO_LONG = "too long to show: substitute the equations above, or see the JSON output"
_MEANINGS = {
    "probability": ("{}_ij", "the probability that a period from state i ends by entering j"),
    "via": ("{}_ij^(k)", "the same, by way of k, which was entered without a regeneration"),
    "sojourn": ("{}_i", "the mean time in state i, from a regeneration until it is left"),
    "stay": ("{}_ik", "the mean time in state k during a period from i"),
    "cycle": ("{}_i", "the mean length of a period from i"),
    "count": ("{}_i", "the mean number of the events named above it, in a period from i"),
    "total": ("{}", "the answer to the query named below it, from the initial state"),
    "weight": ("{}_i", "the stationary vector of the embedded chain, up to a factor"),
    "stationary": ("{}_i", "the stationary distribution of the embedded chain"),
}


class Equation(NamedTuple):
    left: Expr
    right: list[Expr]


class Section(NamedTuple):
    heading: str
    equations: list[Equation]


class _Source(StrPrinter):  # type: ignore[misc]
    """SymPy's syntax. A part that recurs is printed once, and terms are left unsorted."""

    def __init__(self) -> None:
        super().__init__({"order": "none"})
        self.known: dict[Expr, str] = {}

    def _print(self, part: Expr, **options: object) -> str:
        if not isinstance(part, sympy.Expr) or part.is_Atom:
            return str(super()._print(part, **options))
        if part not in self.known:
            self.known[part] = super()._print(part, **options)
        return self.known[part]


class _Readable(StrPrinter):  # type: ignore[misc]
    def __init__(self, written: dict[Expr, Line]) -> None:
        super().__init__({"order": "none"})
        self.written = written

    def _as_ordered_terms(self, total: Expr, order: object = None) -> list[Expr]:
        return terms_in_order(total)

    def _print_Symbol(self, symbol: Expr) -> str:
        return (
            str(self.written[symbol].plain) if symbol in self.written else plain_name(symbol.name)
        )

    def _print_Function(self, call: Expr) -> str:
        if call.func == sympy.factorial:
            return f"Γ({self._print(call.args[0] + 1)})"
        name = self.written[call.func].plain if call.func in self.written else call.func.__name__
        return f"{name}({', '.join(map(self._print, call.args))})"

    def _print_Integral(self, integral: Expr) -> str:
        body, variable, low, high = map(self._print, outermost(integral))
        return f"∫[{low}, {high}]({body}) d{variable}"

    def _print_Sum(self, total: Expr) -> str:
        index, low, high = map(self._print, total.limits[0])
        return f"Σ[{index} = {low}..{high}]({self._print(total.function)})"

    def _print_Infinity(self, _: Expr) -> str:
        return "∞"


def is_long(expression: Expr) -> bool:
    return size_of(expression) > _LONGEST_SHOWN


@dataclass(repr=False, eq=False)
class Derivation(Displayed):
    """`formulas` holds each measure as a SymPy expression in the model's parameters.

    `compact` holds them in the symbols of the embedded chain, which `definitions` explains. They
    hold under `conditions`. `left_out` names the measures that have no formula, with the reasons.
    """

    model: Model
    formulas: dict[str, Any]
    compact: dict[str, Any]
    definitions: dict[Any, Any]
    conditions: list[str]
    left_out: dict[str, str]
    sections: list[Section]
    notation: Notation
    states: list[tuple[str, str, bool]]  # number, name, and whether it is regenerative
    warnings: list[str]
    _arbitrary: list[str] = field(
        default_factory=list
    )  # the clocks whose distributions are left open

    def to_dict(self) -> dict[str, Any]:
        source = _Source()
        texts = {
            key: {str(k): source.doprint(v) for k, v in getattr(self, key).items()}
            for key in ("formulas", "compact", "definitions")
        }
        about = {
            "conditions": self.conditions,
            "left_out": self.left_out,
            "warnings": self.warnings,
        }
        return {"name": self.model.name, "method": "regenerative point technique", **texts, **about}

    def legend(self) -> list[tuple[str, str]]:
        """The notation used: each pattern, in a form that LaTeX can set, and its meaning."""
        letters, used = self.notation.letters, self.notation.used
        found = [
            (form.format(letters.get(role, letters["probability"])), words)
            for role, (form, words) in _MEANINGS.items()
            if role in used
        ]
        distribution = letters["law"]
        found += [
            (
                f"{distribution}*(s)",
                "the Laplace transform of a clock's density; a prime marks a derivative",
            )
        ] * ("transform" in used)
        found += [
            (
                f"{distribution}(t), {distribution.upper()}bar(t)",
                "a clock's density and survival function",
            )
        ] * self._shows("survival")
        found += [
            (f"{distribution}_{short}", f"that of the clock {name}")
            for name, short in self.notation.short_names.items()
        ]
        return found + [("~", "marks a period that is stopped at the first failure")] * (
            "stopped" in used
        )

    def _shows(self, role: str) -> bool:
        shown = [
            part
            for section in self.sections
            for equation in section.equations
            for part in equation.right
        ]
        return role in self.notation.used and any(
            isinstance(part, sympy.Integral) for part in parts_of(sympy.Tuple(*shown))
        )

    def text(self) -> str:
        """The whole derivation as plain text."""
        printer = _Readable(self.notation.written)

        def readable(expression: Expr) -> str:
            return re.sub(
                r"(?<![a-z])\*|\*(?![_'^])", "·", printer.doprint(expression).replace("**", "^")
            ).replace("·_", "*_")

        lines = [*self._headline(), "", "States (• marks a regeneration point)"]
        lines += [
            f"  {number:>2} {'•' if renews else ' '} {name}" for number, name, renews in self.states
        ]
        patterns = [
            (re.sub(r"^[a-zA-Z]+", lambda m: GREEK.get(m[0], m[0]), pattern), words)
            for pattern, words in self.legend()
        ]
        lines += ["", "Notation", *(f"  {pattern:<14}{words}" for pattern, words in patterns)]
        lines += (
            ["", "These formulas hold for", *(f"  {condition}" for condition in self.conditions)]
            if self.conditions
            else []
        )
        for section in self.sections:
            lines += ["", section.heading]
            for left, right in section.equations:
                sides = [
                    readable(left),
                    *(f"({TOO_LONG})" if is_long(part) else readable(part) for part in right),
                ]
                lines += textwrap.wrap(
                    " = ".join(sides),
                    100,
                    initial_indent="  ",
                    subsequent_indent="      ",
                    break_long_words=False,
                    break_on_hyphens=False,
                )
        return "\n".join(map(printable, lines)) + "\n"

    def latex(self) -> str:
        """A LaTeX document with the notation, the diagram and the equations."""
        return str(door.call("latex_document", self))

    def _headline(self) -> list[str]:
        return [
            title(self.model),
            "By the regenerative point technique. Each formula agrees with the engine at the "
            "model's values.",
        ]

    def _tables(self) -> list[Table]:
        return []

    def __repr__(self) -> str:
        return legible(self.text()) + "".join(
            f"warning: {printable(warning)}\n" for warning in self.warnings
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
