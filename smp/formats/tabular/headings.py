"""A column's heading: what the column is, and any unit that follows its name."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from smp.expressions.syntax import clean_name, narrowed
from smp.formats.tabular.cells import folded
from smp.formats.tabular.units import stated_unit

_LONGEST_NAME = 40
_BREAK = re.compile(r"[ _,/(\[]")
_BEGINS_A_UNIT = re.compile(r"%|/|per |in ", re.IGNORECASE)


class Heading(NamedTuple):
    text: str  # as it was written
    name: str  # folded, and without the note
    role: str  # empty if the name is unknown
    note: str = ""  # what follows the name, such as a unit


def roles_by_name(names_by_role: Mapping[str, str]) -> dict[str, str]:
    """Map each name to its role, given each role's names joined by commas. Order is kept."""
    return {name: role for role, names in names_by_role.items() for name in names.split(", ")}


def read_heading(cell: str, roles: Mapping[str, str], measured: Collection[str]) -> Heading:
    """Split a heading into a known name and a note in brackets.

    For a role in `measured`, a unit may also follow without brackets, as in `MTTR hours`.
    """
    text = " ".join(narrowed(clean_name(cell)).split())
    if (name := folded(text).rstrip(".:")) in roles:
        return Heading(cell.strip(), name, roles[name])
    for match in reversed(list(_BREAK.finditer(text[:_LONGEST_NAME]))):
        name, note = folded(text[: match.start()]), text[match.start() :]
        note = note.strip(" ,") if note.lstrip()[:1] in "([" else note.replace("_", " ").strip(" ,")
        is_unit = roles.get(name) in measured and (stated_unit(note) or _BEGINS_A_UNIT.match(note))
        if name in roles and (is_unit or note.startswith(("(", "["))):
            return Heading(cell.strip(), name, roles[name], note)
    return Heading(cell.strip(), folded(re.sub(r"[(\[].*", "", text)), "")


def without_brackets(note: str) -> str:
    return re.sub(r"^[(\[]\s*([^()\[\]]*?)\s*[)\]]$", r"\1", note.strip()).removeprefix("in ")


def is_note(cell: str) -> bool:
    """Whether a cell under a heading says something like 1/h, [h] or %, and holds no value."""
    cell = without_brackets(narrowed(cell))
    unit = stated_unit(cell)
    if unit is not None:
        return (unit.is_rate and not re.match(r"(?!1 ?/)[\d.]", cell)) or not re.search(r"\d", cell)
    return "=" not in cell and not re.search(
        r"\w\(|^[\d.,eE+\-*/^: ]*\d\s*%?$|^\d+\D+\d+\D+\d", cell
    )
