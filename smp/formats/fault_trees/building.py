"""What the readers of fault trees share: the model being built, its names, and errors by line."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from smp.errors import ErrorMessage, ModelError
from smp.expressions.evaluation import CONSTANTS
from smp.expressions.syntax import Node, clean_name, is_identifier, parse, unparse
from smp.formats.reader import checked
from smp.model.model import ModelData
from smp.model.parts import STATUSES

NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class Names:
    """Hands out names that differ from each other, and from those that are `taken` already."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken, self._last = set(taken), dict[str, int]()

    def new(self, wanted: str) -> str:
        name = wanted
        while name in self.taken:
            self._last[wanted] = self._last.get(wanted, 1) + 1
            name = f"{wanted}_{self._last[wanted]}"
        self.taken.add(name)
        return name


def identifier(name: str) -> str:
    """The name, changed as little as will let it name a parameter."""
    word = "".join(c if is_identifier(f"_{c}") else "_" for c in clean_name(name))
    return word if is_identifier(word) and word not in CONSTANTS else f"_{word}"


def quotable(name: str) -> str:
    """The name if a condition can hold it, in quotes if need be, and otherwise an identifier."""
    if name.isascii() and name.isidentifier():
        return name
    node = Node("name", name)
    is_plain = name.isprintable() and name != "" and not {'"', "'"} & set(name)
    return name if is_plain and parse(unparse(node)) == node else identifier(name)


class TreeBuilder:
    """Builds a model of units, and notes each error with its line."""

    def __init__(self, file: str) -> None:
        self.model, self.file = ModelData(), file
        self.model.provenance.file = file
        self.errors: list[ErrorMessage] = []
        self.names = Names(STATUSES)

    def error(self, line: int | None, message: str) -> ModelError:
        return ModelError(ErrorMessage(message, self.file, line))

    def note(self, line: int | None, message: str) -> None:
        self.errors.append(ErrorMessage(message, self.file, line))

    @contextmanager
    def noting(self) -> Iterator[None]:
        """A block whose errors, which name their lines, do not end the reading."""
        try:
            yield
        except ModelError as error:
            self.errors += error.errors

    def raise_any(self) -> None:
        if self.errors:
            raise ModelError(*self.errors)

    def warn(self, line: int, message: str) -> None:
        self.model.provenance.warn(str(ErrorMessage(message, self.file, line)))

    def add_parameter(self, name: str, line: int, value: Node) -> None:
        self.model.provenance.lines["parameters", name] = line
        self.model.add_parameter(name, unparse(value))

    def add_unit(self, name: str, line: int, **keys: Any) -> None:
        self.model.provenance.lines["units", name] = line
        self.model.add_unit(name, **keys)

    def add_gate(self, name: str, line: int, condition: Node) -> None:
        self.model.provenance.lines["gates", name] = line
        self.model.add_gate(name, unparse(condition))

    def finished(self, top: str, line: int) -> ModelData:
        """The model, which is failed when the top event holds."""
        self.raise_any()
        self.model.failed = unparse(Node("name", top))
        self.model.provenance.lines["failed",] = line
        return checked(self.model, [])
