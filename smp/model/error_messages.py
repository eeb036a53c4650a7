"""ErrorList of a model, each with the file and line where it stands."""

from __future__ import annotations

from smp.errors import ErrorMessage, ModelError
from smp.expressions.syntax import excerpt
from smp.model.model import Model
from smp.model.parts import Path


def describe(model: Model, index: int) -> str:
    """A transition or rule, in words for a message."""
    if model.variables:
        when = model.rules[index].when
        return f"rule {index + 1}" + (f" (when {excerpt(when)[1:-1]})" if when else "")
    transition = model.transitions[index]
    return f"the transition {transition.source} -> {transition.target}"


def error_message(model: Model, path: Path, message: str) -> ErrorMessage:
    """An error, placed on the line of `path` or of the nearest thing that holds it."""
    while path and path not in model._lines:
        path = path[:-1]
    return ErrorMessage(message, model._file, model._lines.get(path))


def subject(model: Model, path: Path) -> str:
    """What stands at `path`, in words for a message."""
    if len(path) < 2:
        return str(path[0])
    if isinstance(path[1], int):
        return describe(model, path[1])
    kind = "the distribution of" if path[0] == "uncertain" else str(path[0]).removesuffix("s")
    return f"{kind} '{path[1]}'"


class ErrorList:
    """Gathers a model's errors, so that they can be reported together."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.found: list[ErrorMessage] = []
        self._path: Path = ()

    def add(self, path: Path, message: str) -> None:
        self.found.append(error_message(self.model, path, message))

    def at(self, *path: str | int) -> ErrorList:
        """A block whose ModelError is noted against `path` rather than raised."""
        self._path = path
        return self

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if not isinstance(error, ModelError):
            return False
        for found in error.errors:
            self.add(self._path, f"{subject(self.model, self._path)}: {found.message}")
        return True

    def raise_any(self) -> None:
        if self.found:
            raise ModelError(*self.found)
