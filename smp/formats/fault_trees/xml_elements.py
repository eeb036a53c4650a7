"""An XML document as a tree of elements that know their lines. No entity is ever expanded."""

from __future__ import annotations

import re
from dataclasses import dataclass
from xml.parsers import expat

from smp.errors import ErrorMessage, ModelError
from smp.formats.decoding import decode

MOST_NESTING = 100  # of elements
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*?\sencoding\s*=\s*["']([\w.:-]+)""")
_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")


@dataclass(slots=True, eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list[Element]
    text: str = ""


def _text(data: bytes, file: str, encoding: str | None) -> tuple[str, list[str]]:
    declared = None if encoding or data.isascii() else _DECLARED_ENCODING.match(data)
    try:
        text, warnings = decode(data, file, declared[1].decode() if declared else encoding)
    except ModelError as error:
        if not declared or error.errors[0].line:
            raise
        raise ModelError(ErrorMessage(str(error), file, 1)) from None
    # The declaration has served, and expat would refuse an empty line before it.
    return _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text), warnings


def read_elements(data: bytes, file: str, encoding: str | None) -> tuple[list[Element], list[str]]:
    """Every element in the order of the file, so the root first, and any warnings."""
    text, warnings = _text(data, file, encoding)
    parser, elements, unclosed = expat.ParserCreate(), list[Element](), [Element("", {}, 0, [])]

    def refuse(message: str) -> None:
        raise ModelError(ErrorMessage(message, file, parser.CurrentLineNumber))

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(unclosed) > MOST_NESTING:
            refuse(f"elements may be nested {MOST_NESTING} deep; define a part as a gate")
        element = Element(tag, attributes, parser.CurrentLineNumber, [])
        unclosed[-1].children.append(element)
        unclosed.append(element)
        elements.append(element)

    def characters(piece: str) -> None:
        if unclosed[-1].text or not piece.isspace():
            unclosed[-1].text += piece

    parser.buffer_text = True
    parser.StartElementHandler, parser.CharacterDataHandler = start, characters
    parser.EndElementHandler = lambda _: unclosed.pop()

    def doctype(_name: str, system: str | None, _public: str | None, declares: bool) -> None:
        # Entities can be declared only here, so the parser stops before it meets any.
        if system or declares:
            refuse("this <!DOCTYPE> can declare entities, which smp never expands; remove it")

    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        message = f"this is not well-formed XML: {expat.ErrorString(error.code)}"
        if len(unclosed) > 1:
            message += f", inside the <{unclosed[-1].tag}> of line {unclosed[-1].line}"
        raise ModelError(ErrorMessage(message, file, error.lineno)) from None
    return elements, warnings
