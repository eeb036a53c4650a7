"""Expressions and labels typeset as in a paper, for matplotlib, LaTeX and plain text."""

from __future__ import annotations

import re
import threading
from functools import cache
from math import sqrt

from smp.expressions.names import (
    GREEK,
    GREEK_NAMES,
    NOT_MATH,
    SUBSCRIPTS,
    Line,
    from_math,
    letter_and_subscript,
    literal,
    math_name,
    plain_name,
    tex_text,
)
from smp.expressions.syntax import Node, binding, unparse

# matplotlib's settings, fonts and mathtext parser, and Graphviz, are global, so threads take turns.
DRAWING = threading.RLock()

# The only commands of a user's label that ever reach LaTeX.
_HARMLESS = {
    *GREEK,
    *"varepsilon varphi bar overline hat tilde dot frac sqrt cdot times pm infty".split(),
    *"le ge leq geq ne".split(),
    *"neq to ast prime mathrm mathit mathbf mathcal left right min max exp log ell quad".split(),
    *",; _{}%&#",
}
_MATH_SIGNS = {"<=": r"\leq ", ">=": r"\geq ", "==": "=", "!=": r"\neq "}


_PLAIN_ACCENTS = {"bar": "\u0304", "overline": "\u0304", "hat": "\u0302", "tilde": "\u0303"}
_PLAIN_ACCENTS |= {"dot": "\u0307", "vec": "\u20d7"}
_PLAIN_SIGNS = {"cdot": "·", "le": "≤", "ge": "≥", "ne": "≠", "ast": "*"}
_INVISIBLE = ("left", "right", "rm", "it", "bf", "cal")


def _is_compact(node: Node) -> bool:
    """Whether a factor can stand beside another with no multiplication sign."""
    if node.kind == "name":
        return letter_and_subscript(node.text) is not None
    if node.kind == "power" and _is_compact(node.parts[0]):
        return True
    return node.kind == "number" or binding(node) < 6


def _set(node: Node, math: bool) -> str:
    """An expression as mathtext or as plain text. Factors are juxtaposed where that is clear."""
    name = math_name if math else plain_name
    if node.kind in ("name", "text"):
        return (r"\infty " if math else "∞") if node.text == "inf" else name(node.text)
    if node.kind == "number":
        digits, _, power = node.text.lower().partition("e")
        lead = "" if digits == "1" else rf"{digits}\times "
        return f"{lead}10^{{{int(power)}}}" if math and power else node.text
    minus, tight = "-" if math else "−", binding(node)
    parts = [_set(part, math) for part in node.parts]
    if node.kind == "list":
        return f"[{', '.join(parts)}]"
    if node.kind == "call":
        equals = "{=}" if math else "="
        if node.text != "deterministic":
            parts = [f"{name(key)}{equals}{x}" if key else x for key, x in zip(node.labels, parts)]
        return f"{name(node.text)}({', '.join(parts)})"
    wrapped = [f"({x})" if binding(inner) <= tight else x for x, inner in zip(parts, node.parts)]
    if node.kind == "power":
        return f"{{{wrapped[0]}}}^{{{parts[1]}}}" if math else f"{wrapped[0]}^{wrapped[1]}"
    if node.kind == "negate":
        return minus + wrapped[0]
    if node.kind not in ("chain", "compare"):
        return NOT_MATH if math else unparse(node)
    text = wrapped[0]
    for k, (sign, part) in enumerate(zip(node.labels, wrapped[1:])):
        if sign == "*":
            # As text, λ_c p and x^2 y would run together.
            runs_together = part[0].isdigit() or (not math and re.search(r"[_^]\w*$", text))
            is_clear = all(map(_is_compact, node.parts[k : k + 2])) and "/" not in node.labels[:k]
            sign = "" if is_clear and not runs_together else r"\cdot " if math else "·"
        text += (minus if sign == "-" else _MATH_SIGNS.get(sign, sign) if math else sign) + part
    return text


def expression(node: Node) -> Line:
    return from_math(_set(node, False), _set(node, True))


@cache
def _typesets(marked: str) -> bool:
    """Whether matplotlib can parse this mathtext."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.mathtext import MathTextParser

    try:
        with DRAWING:
            MathTextParser("path").parse(marked, prop=FontProperties(math_fontfamily="stix"))
    except (ValueError, RecursionError):
        return False
    return True


def _as_plain_text(math: str) -> str:
    """Mathtext as plain text, for formats that cannot typeset it. Every operator is kept."""
    tokens = re.findall(r"\\[A-Za-z]+ ?|\\.|.", math)[::-1]

    def grouped(text: str) -> str:
        return text if re.fullmatch(r"[\d.]+|\w[₀-₉]*|[*′]?", text) else f"({text})"

    def until(closing: str) -> str:
        parts: list[str] = []
        while tokens and tokens[-1] != closing:
            is_fraction = tokens[-1].strip().endswith("frac")
            part = item()
            is_followed = tokens and tokens[-1] not in (closing, *"+-=,) ")
            parts.append(f"({part})" if is_fraction and is_followed else part)
        del tokens[-1:]
        return "".join(parts)

    def item() -> str:
        token = tokens.pop() if tokens else ""
        command = token[1:].strip() if token.startswith("\\") else None
        if token == "{":
            return until("}")
        if token in ("_", "^"):
            script = item()
            if token == "_" and script.isdigit():
                return script.translate(SUBSCRIPTS)
            return token + (script if token == "_" and script.isalnum() else grouped(script))
        if command is None:
            return token
        if command.endswith("frac"):
            return f"{grouped(item())}/{grouped(item())}"
        if command == "sqrt":
            order = tokens.pop() + until("]") + "]" if tokens[-1:] == ["["] else ""
            return f"√{order}{grouped(item())}"
        if command in _PLAIN_ACCENTS:
            return grouped(item()) + _PLAIN_ACCENTS[command]
        return _plain_sign(command)

    return until("")


def _plain_sign(command: str) -> str:
    from matplotlib.mathtext import get_unicode_index

    if command in ("", ",", ";", ":", "!", "quad", "qquad"):
        return " "
    if command.startswith(("math", "text", "operatorname")) or command in _INVISIBLE:
        return ""
    try:
        return (GREEK | _PLAIN_SIGNS).get(command) or chr(get_unicode_index(f"\\{command}"))
    except ValueError:
        return f"{command} " if command.isalpha() else command


def label(text: str) -> Line:
    """A user's label, with mathtext between dollar signs. Anything malformed stays text."""
    pieces = text.split("$")
    has_math = len(pieces) > 1 and len(pieces) % 2 == 1
    if not (has_math and len(text) <= 300 and text.isprintable() and _typesets(text)):
        return literal(text)
    plain, tex = "", ""
    for index, piece in enumerate(pieces):
        if index % 2 == 0:
            plain, tex = plain + piece, tex + tex_text(piece)
            continue
        words = _as_plain_text(piece)
        math = "".join(f"\\{GREEK_NAMES[c]} " if c in GREEK_NAMES else c for c in piece)
        commands = set(re.findall(r"\\([A-Za-z]+|.)", math))
        has_syntax = re.search(r"\^\^|(?<!\\)[%#&]", math)
        safe = commands <= _HARMLESS and math.isascii() and not has_syntax
        plain, tex = plain + words, tex + (f"${math}$" if safe else tex_text(words))
    return Line(plain, text, tex)


def wrapped(text: str, width: int) -> list[Line]:
    """Lines of about this width, broken after spaces, underscores and commas where possible.

    A long text gets wider lines, to stay compact.
    """
    lines, width = [""], max(width, int(1.6 * sqrt(len(text))))
    for word in re.findall(rf"[^ _,]{{1,{2 * width}}}[ _,]?|[ _,]", text):
        if lines[-1] and len(lines[-1] + word.rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return [literal(line.strip()) for line in lines]


def joined(first: Line, words: str, second: Line) -> Line:
    """Two pieces on one line. It is plain text if a user's dollar sign could be misread as math."""
    lines = first, literal(words), second
    plain = "".join(line.plain for line in lines)
    is_risky = any(re.search(r"[$\\]", line.plain) for line in lines if not line.marked)
    if is_risky or not (first.marked or second.marked):
        return literal(plain)
    marked = "".join(line.marked or line.plain for line in lines)
    return Line(plain, marked, "".join(line.tex for line in lines))


def prefixed(words: str, line: Line) -> Line:
    return joined(literal(""), words, line)


def display_name(name: str) -> str:
    """The name of a measure or parameter as a reader sees it."""
    return "MTSF" if name == "mtsf" else name
