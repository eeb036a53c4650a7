"""Text from bytes, in whichever encoding it was saved."""

from __future__ import annotations

import codecs
import re
from collections.abc import Collection

from smp.errors import ErrorMessage, ModelError
from smp.expressions.syntax import excerpt

_BYTE_ORDER_MARKS = {  # UTF-32 is tried first, since one of its marks begins as UTF-16's does
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_WESTERN = "Windows-1252"
_LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257")
_OTHER_PAGES = (
    *("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "koi8-r"),
    *("cp932", "euc_jis_2004", "gb18030", "big5hkscs", "cp949"),
)
_RARE_PAGES = ("cp850", "cp852", "cp866", "mac_roman", "iso8859_2")  # only if a name proves them
# Latin alphabets put few accented letters in a row, and seldom use the signs at these bytes.
_NOT_LATIN = re.compile(rb"[\x80-\xff]{4}|[\x81-\x83\x86-\x89\x90]|(?<!\S)[\xc0-\xff]{2,}(?!\S)")
_CLEARLY_LIKELIER = 1.5  # the ratio of confidences at which another Latin page beats the Western
_SAMPLE_BYTES = 1_000_000
_FIELD_ENDS = re.compile(rb'[,;\t\r\n"]')
_MARKDOWN_FENCE = re.compile(r"\A(\s*)(`{3,}|~{3,})[\w -]*(?=\n)")


def _detected(sample: bytes, expected: Collection[str]) -> str:
    """The likeliest legacy encoding of some text that is not UTF-8."""
    import chardet

    fields = dict.fromkeys(field for field in _FIELD_ENDS.split(sample) if not field.isascii())
    words = b" ".join(fields)
    names = [name.casefold() for name in expected if not name.isascii()]
    hits = {
        page: sum(map(words.decode(page, "replace").casefold().__contains__, names))
        for page in (*_LATIN_PAGES, *_OTHER_PAGES, *_RARE_PAGES)
    }
    if most := max(hits.values()):
        return next(page for page in hits if hits[page] == most)
    is_latin = not _NOT_LATIN.search(words)
    if is_latin:  # a sign that stands alone says nothing of the language
        words = b" ".join(word for word in words.split() if len(word) > 1)
    if words.isascii():
        return _WESTERN
    pages = _LATIN_PAGES if is_latin else (*_LATIN_PAGES, *_OTHER_PAGES)
    guesses = chardet.detect_all(words, ignore_threshold=True, include_encodings=pages)
    confidence = {guess["encoding"]: guess["confidence"] for guess in guesses}
    confidence[_WESTERN] = confidence.get(_WESTERN, 0) * (_CLEARLY_LIKELIER if is_latin else 1)
    return max(confidence, key=lambda name: (confidence[name], name == _WESTERN)) or _WESTERN


def _unicode_form(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, make certain."""
    head = data[:400]
    for name, marks in _BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return name
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return None


def _decoded(
    data: bytes, file: str, encoding: str | None, expected: Collection[str]
) -> tuple[str, list[str]]:
    """The text, and a warning if its encoding had to be detected."""
    certain = _unicode_form(data)
    try:
        return data.decode(certain or "utf-8"), []
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        line_start = data.rfind(b"\n", 0, error.start) + 1
    used = certain or encoding or _detected(data[line_start : line_start + _SAMPLE_BYTES], expected)
    text = data.decode(used, "replace")
    if "\ufffd" in text or "\0" in text:
        remedy = "save it as UTF-8" + ("" if certain else ", or name its encoding with --encoding")
        raise ModelError(ErrorMessage(f"this is not readable as {used} text; {remedy}", file, line))
    if encoding:
        return text, []
    example = re.search(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text)
    return text, [
        f"{file}:{line}: the file is not UTF-8 and was read as {used}, which gives "
        f"{excerpt(example[0] if example else '')}; if that is wrong, name the encoding with "
        "--encoding, or save the file as UTF-8"
    ]


def decode(
    data: bytes, file: str, encoding: str | None = None, expected: Collection[str] = ()
) -> tuple[str, list[str]]:
    """The text with plain line ends, and a warning if its encoding had to be detected.

    `encoding` applies only to a file that is not Unicode, so that one flag can serve a model and
    its log. `expected` are names that the text should hold, which help to detect it. A Markdown
    fence round the whole text becomes empty lines.
    """
    try:
        b"a".decode(encoding or "utf-8", "ignore")
    except (LookupError, ValueError):
        raise ModelError(
            f"there is no encoding {excerpt(encoding)}; write one such as cp1251, shift_jis or gbk"
        ) from None
    text, warnings = _decoded(data, file, encoding, expected)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if fence := _MARKDOWN_FENCE.match(text):
        text = fence[1] + text[fence.end() :].rstrip().removesuffix(fence[2])
    return text, warnings
