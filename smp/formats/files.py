"""Bytes in and out: reading within a limit, and writing without losing anything."""

from __future__ import annotations

import csv
import io
import os
import stat
from collections.abc import Iterable, Sequence
from pathlib import Path

from smp.errors import ErrorMessage, ModelError

MOST_BYTES = 50_000_000

PathLike = str | os.PathLike[str]


def file_error(path: PathLike, message: str) -> ModelError:
    return ModelError(ErrorMessage(message, str(path)))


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
        raise file_error(path, f"cannot read this file: {error.strerror}") from None
    if len(data) > most:
        raise file_error(path, f"{what} may have {most // 10**6} MB; {remedy}")
    return data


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
        raise file_error(path, "this file exists already; choose another name") from None
    except OSError as error:
        raise file_error(path, f"cannot write this file: {error.strerror}") from None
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
