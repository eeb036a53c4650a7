"""Messages about a model, each with the file and line to which it refers."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from smp.errors import ErrorMessage, ModelError, NotWholeError
from smp.expressions import evaluation
from smp.expressions.syntax import parse
from smp.model.model import ModelData
from smp.model.parts import Path


def describe(model: ModelData, index: int) -> str:
    """One of `model.events`, in words for a message."""
    return model.events[index].describe(index)


def event_path(model: ModelData, index: int, *key: str) -> Path:
    """Where one of `model.events`, or a key of it, stands in the model's file."""
    return (model.events[index].section, index, *key)


def error_message(model: ModelData, path: Path, message: str) -> ErrorMessage:
    """A message on the line of `path`, or of the nearest part of the file that contains it."""
    lines = model.provenance.lines
    while path and path not in lines:
        path = path[:-1]
    return ErrorMessage(message, model.provenance.file, lines.get(path))


def located(model: ModelData, messages: Iterable[tuple[Path, str]]) -> list[str]:
    """Messages as text, each after its file and line."""
    return [str(error_message(model, path, message)) for path, message in messages]


def subject(model: ModelData, path: Path) -> str:
    """What stands at `path`, in words for a message."""
    if len(path) < 2:
        return str(path[0])
    if isinstance(path[1], int):
        return str(getattr(model, str(path[0]))[path[1]].describe(path[1]))
    noun = "the distribution of" if path[0] == "uncertain" else str(path[0]).removesuffix("s")
    mode = f", mode '{path[3]}'" if path[2:3] == ("modes",) and path[3:] else ""
    return f"{noun} '{path[1]}'{mode}"


class ErrorList:
    """Gathers a model's errors, so that they can be reported together.

    If `has_gaps`, parts of the file could not be read. Checks that need the whole model, such as
    that probabilities sum to 1, then keep quiet: they would report the same mistake again.
    """

    def __init__(self, model: ModelData, has_gaps: bool = False) -> None:
        self.model, self.has_gaps = model, has_gaps
        self.found: list[ErrorMessage] = []
        self._path: Path = ()
        self._error_class = ModelError

    def add(self, path: Path, message: str) -> None:
        self.found.append(error_message(self.model, path, message))

    def include(self, error: ModelError) -> None:
        """Add the messages of an error, which name their lines already."""
        self.found += error.errors
        if isinstance(error, NotWholeError):
            self._error_class = NotWholeError

    def at(self, *path: str | int) -> ErrorList:
        """A `with` block whose ModelError is recorded against `path` and not raised."""
        self._path = path
        return self

    def check(self, text: str, names: Collection[str], *path: str | int) -> None:
        """Record an error if the expression at `path` is malformed or uses other names."""
        with self.at(*path):
            evaluation.check(parse(text), names)

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if not isinstance(error, ModelError):
            return False
        if isinstance(error, NotWholeError):
            self._error_class = NotWholeError
        for found in error.errors:
            self.add(self._path, f"{subject(self.model, self._path)}: {found.message}")
        return True

    def raise_any(self) -> None:
        """Raise all the errors as one, which is a NotWholeError if any of them was."""
        if self.found:
            raise self._error_class(*self.found)
