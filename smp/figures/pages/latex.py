"""A derivation as a LaTeX document, in which long formulas break across lines."""

from __future__ import annotations

import re
from collections.abc import Iterator

import sympy
from sympy.printing.latex import LatexPrinter

from smp.engine.regeneration.points import structure_of
from smp.errors import ModelError
from smp.expressions.names import Line, math_name, plain_name, tex_text, typeset_name
from smp.figures.diagrams.marks import page_of
from smp.figures.diagrams.scene import scene_of
from smp.figures.diagrams.sketch import DerivedStructure, DiagramOptions, sketch_of
from smp.figures.diagrams.tikz import tikz_picture
from smp.figures.typesetting import display_name
from smp.results.steady_state import title
from smp.symbolic.result import TOO_LONG, DerivationData, is_long
from smp.symbolic.trees import Expr, is_negated, outermost, terms_in_order

_UNBROKEN = 62  # the widest piece that is set whole, in characters
_PREAMBLE = r"""\documentclass[a4paper,10pt]{article}
\usepackage[margin=22mm]{geometry}
\usepackage{amsmath}
\usepackage{tikz}
\setlength{\parindent}{0pt}
\setlength{\parskip}{4pt}
\setlength{\emergencystretch}{3em}
% An equation is a paragraph, so that TeX can break it wherever it must.
\newcommand{\formula}[1]{{\par\smallskip\refstepcounter{equation}%
  \leftskip=4em\rightskip=3em plus 1fil
  \parfillskip=-3em\lineskip=5pt\lineskiplimit=3pt\binoppenalty=0\relpenalty=100
  \noindent\hskip-2.5em$\displaystyle #1$\nobreak\hskip0pt plus 1filll
  \hbox to 3em{\hfil(\theequation)}\par}}
\begin{document}"""


class _Printer(LatexPrinter):  # type: ignore[misc]
    def __init__(self, written: dict[Expr, Line]) -> None:
        super().__init__({"mul_symbol": r"\,", "ln_notation": True, "order": "none"})
        self.written = written

    def _as_ordered_terms(self, total: Expr, order: object = None) -> list[Expr]:
        return terms_in_order(total)

    def _print_Symbol(self, symbol: Expr, style: str = "plain") -> str:
        if symbol in self.written:
            return f"{{{self.written[symbol].tex}}}"
        line = typeset_name(display_name(symbol.name))
        return line.tex[1:-1] if line.marked else rf"\text{{{line.tex}}}"

    def _print_Function(self, call: Expr, exp: str | None = None) -> str:
        if call.func not in self.written:
            return str(super()._print_Function(call, exp))
        text = rf"{self.written[call.func].tex}\!\left({self._print(call.args[0])}\right)"
        return text if exp is None else rf"\left[{text}\right]^{{{exp}}}"

    def _print_factorial(self, call: Expr, exp: str | None = None) -> str:
        gamma = rf"\Gamma\!\left({self._print(call.args[0] + 1)}\right)"
        return gamma if exp is None else f"{gamma}^{{{exp}}}"

    def _print_Integral(self, integral: Expr) -> str:
        body, *limits = outermost(integral)
        return self._integral(self.parenthesize(body, 50, strict=True), limits)

    def _integral(self, integrand: str, limits: list[Expr]) -> str:
        variable, low, high = map(self._print, limits)
        return rf"\int_{{{low}}}^{{{high}}} {integrand}\,\mathrm{{d}}{variable}"

    def width(self, expression: Expr) -> float:
        """Roughly how many characters wide an expression is when set on one line."""
        line = self.written.get(expression.func if expression.args else expression)
        if not expression.args:
            return 0.7 * len(line.plain) if line else len(plain_name(str(expression)))
        if expression.is_Mul:
            numerator, denominator = sympy.fraction(expression, exact=True)
            if denominator != 1 and numerator != expression:
                return max(self.width(numerator), self.width(denominator)) + 1
        name = 2 if expression.is_Add or expression.is_Mul else len(line.plain) * 0.7 if line else 3
        signs = (2.6 if expression.is_Add else 0.7) * len(expression.args)
        return sum(map(self.width, expression.args)) + signs + name

    def broken(self, expression: Expr, bracket: bool = False) -> str:
        """LaTeX in which no large part is a TeX group, so that a line may end inside it."""
        if self.width(expression) <= _UNBROKEN or not expression.args:
            text = str(self._print(expression))
            needs_bracket = bracket and (expression.is_Add or is_negated(expression))
            return rf"\left({text}\right)" if needs_bracket else text
        if expression.is_Add:
            terms = [("-", -t) if is_negated(t) else ("+", t) for t in terms_in_order(expression)]
            signed = (f"{sign} {self.broken(term, True)}" for sign, term in terms)
            text = " ".join(signed).removeprefix("+ ")
            return rf"\Bigl[{text}\Bigr]" if bracket else text
        top, bottom = sympy.fraction(expression, exact=True)
        if bottom != 1 and top != expression and (expression.is_Mul or expression.is_Pow):
            below = self.broken(bottom)
            return rf"{self.broken(top, True)}\allowbreak\Big/\allowbreak\Bigl[{below}\Bigr]"
        if expression.is_Mul:
            return r"\cdot ".join(self.broken(factor, True) for factor in expression.args)
        if expression.is_Pow:
            base = rf"\Bigl[{self.broken(expression.base)}\Bigr]"
            if self.width(expression.exp) <= 20:
                return f"{base}^{{{self._print(expression.exp)}}}"
            return rf"{base}\mathbin{{\hat{{}}}}\Bigl[{self.broken(expression.exp)}\Bigr]"
        if isinstance(expression, (sympy.Integral, sympy.Sum)):
            inner, *limits = outermost(expression)
            if isinstance(expression, sympy.Integral):
                return self._integral(self.broken(inner, True), limits)
            index, low, high = map(self._print, limits)
            return rf"\Bigl[\sum_{{{index}={low}}}^{{{high}}} {self.broken(inner, True)}\Bigr]"
        if isinstance(expression, sympy.Piecewise):
            cases = [self.broken(value) + self._condition(test) for value, test in expression.args]
            return r"\Bigl\{" + r";\allowbreak\ ".join(cases) + r"\Bigr\}"
        line = self.written.get(expression.func)
        name = line.tex if line else rf"\operatorname{{{expression.func.__name__}}}"
        arguments = r",\allowbreak ".join(map(self.broken, expression.args))
        return rf"{name}\Bigl({arguments}\Bigr)"

    def _condition(self, test: Expr) -> str:
        return r"\text{ otherwise}" if test is sympy.true else rf"\text{{ if }}{self._print(test)}"


def _pattern(pattern: str) -> str:
    """An entry of the notation, such as mu_i or p_ij^(k), as mathematics."""
    text = re.sub(r"^[a-zA-Z]+(?=_)", lambda m: math_name(m[0]).strip(), pattern)
    text = re.sub(r"_(\w+)", r"_{\1}", text).replace("^(k)", "^{(k)}").replace("*", "^*")
    return "$" + re.sub(r"(\w)bar", r"\\bar{\1}", text).replace("~", r"\tilde{\ }") + "$"


def _breakable(text: str) -> str:
    """A user's text as LaTeX that can break at least every 25 characters."""
    pieces = re.findall(r".{1,25}?(?:[ _]|$)|.{25}", text, re.DOTALL)
    return r"\allowbreak{}".join(map(tex_text, pieces))


def _structure(derivation: DerivationData) -> DerivedStructure:
    graph = derivation.notation.graph
    entered = set(map(graph.state_name, graph.target[structure_of(graph).renews].tolist()))
    starts = [name for _, name, renews in derivation.states if renews]
    return DerivedStructure(derivation._arbitrary, starts, entered)


def _states_and_notation(derivation: DerivationData) -> Iterator[str]:
    yield r"\section{States and notation}"
    try:
        sketch = sketch_of(derivation.model, None, DiagramOptions(derived=_structure(derivation)))
        picture = tikz_picture(page_of(scene_of(sketch)), 465, 420)[0]
        yield from (r"\begin{center}", picture, r"\end{center}")
    except ModelError as error:
        yield f"The diagram is left out: {tex_text(str(error))}.\n"
    states = ", ".join(
        rf"{number}:~{_breakable(name)}" + (r"$^\bullet$" if renews else "")
        for number, name, renews in derivation.states
    )
    dots = "where a dot marks a regeneration point"
    yield rf"{{\raggedright The states are numbered {states}, {dots}.\par}}" + "\n"
    yield r"\begin{tabular}{@{}ll@{}}"
    yield from (rf"{_pattern(p)} & {tex_text(words)} \\" for p, words in derivation.legend())
    yield r"\end{tabular}" + "\n"
    if derivation.conditions:
        conditions = "; ".join(_breakable(c.replace("≠", "!=")) for c in derivation.conditions)
        yield rf"{{\raggedright These formulas hold for {conditions}.\par}}"


def _formulas(derivation: DerivationData) -> Iterator[str]:
    printer = _Printer(derivation.notation.written)
    for section in derivation.sections:
        yield rf"\section{{{tex_text(section.heading)}}}"
        for left, right in section.equations:
            sides = [rf"\text{{({TOO_LONG})}}" if is_long(p) else printer.broken(p) for p in right]
            yield rf"\formula{{{' = '.join([printer.broken(left), *sides])}}}"
    if derivation.left_out:
        yield r"\section{Measures that are left out}"
    for name, reason in derivation.left_out.items():
        yield f"{_breakable(name)}: {tex_text(reason)}.\n"


def latex_document(derivation: DerivationData) -> str:
    model = derivation.model
    heading = rf"{{\Large\bfseries\raggedright {_breakable(title(model))}\par}}\medskip"
    opening = [heading, _breakable(model.description), "", tex_text(derivation._headline()[1])]
    body = [*_states_and_notation(derivation), *_formulas(derivation)]
    return "\n".join([_PREAMBLE, *opening, *body, r"\end{document}", ""])
