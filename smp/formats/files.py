"""Bytes in and out: decoding text as people save it, and writing without losing anything."""

from __future__ import annotations

import codecs
import csv
import io
import os
import stat
from collections.abc import Iterable, Sequence
from pathlib import Path

from smp.errors import Fault, ModelError

MOST_BYTES = 50_000_000

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(
    path: PathLike,
    most: int = MOST_BYTES,
    what: str = "a model file",
    remedy: str = "write a model this large as rules",
) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise ModelError(Fault(f"cannot read this file: {error.strerror}", str(path))) from None
    if len(data) > most:
        raise ModelError(Fault(f"{what} may have {most // 10**6} MB; {remedy}", str(path)))
    return data


def decode(data: bytes, file: str) -> tuple[str, list[str]]:
    """The text with plain line ends, and a warning if its encoding had to be assumed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "")
    head, notes = data[:400], []
    if not encoding and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        text = data.decode("cp1252", "replace")
        if encoding or "\ufffd" in text or "\0" in text:
            raise ModelError(
                Fault("this is not readable text; save it as UTF-8", file, line)
            ) from None
        notes.append(
            f"{file}:{line}: the file is not UTF-8 and was read as Windows-1252; "
            "if names look wrong, save it as UTF-8"
        )
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a"), notes


def write_atomically(path: PathLike, content: str | bytes, replace: bool = True) -> None:
    """Write the whole file or none of it. Unless `replace`, a file that exists is left alone."""
    target = Path(os.path.realpath(path) if replace else path)
    data = content.encode("utf-8") if isinstance(content, str) else content
    temporary = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.tmp")
    try:
        if replace and Path(path).is_char_device():
            Path(path).write_bytes(data)
            return
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if not replace:
            target.touch(exist_ok=False)
        if target.exists():
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(temporary, target)
    except FileExistsError:
        raise ModelError(
            Fault("this file exists already; choose another name", str(path))
        ) from None
    except OSError as error:
        raise ModelError(Fault(f"cannot write this file: {error.strerror}", str(path))) from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r")):
        return f"'{cell}"
    return "" if cell is None or cell != cell else cell


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table as CSV. Numbers keep every digit, and undefined ones are empty."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    return text.getvalue()
