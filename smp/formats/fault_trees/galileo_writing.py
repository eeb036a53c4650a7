"""A model of units as a Galileo file, at its present parameter values."""

from __future__ import annotations

from math import isfinite

from smp.distributions.text import as_text
from smp.errors import ModelError
from smp.formats.fault_trees.flattening import FlatTree, Gate
from smp.formats.fault_trees.galileo import read_galileo
from smp.model.model import ModelData
from smp.model.parts import Path
from smp.statespace.units.fleet import UnitKind


def galileo_text(model: ModelData) -> str:
    tree = FlatTree(model, "Galileo", is_static=False)
    attributes = {name: _attributes(tree, kind) for name, kind in tree.kinds.items()}
    top, triggers = tree.build()
    unit = model.time_unit and f"Unit of time: {model.time_unit}"
    notes = (model.name, model.description, model.source, unit)
    lines: list[tuple[Path, str]] = [(("name",), _comment(note)) for note in notes if note]
    lines.append((("failed",), f'toplevel "{top}";'))
    lines += [(gate.path, f'"{name}" {_definition(gate)};') for name, gate in tree.gates.items()]
    for name, trigger in triggers.items():
        if dependents := tree.copies[name]:
            gate = Gate("fdep", (trigger, *dependents), ("units", name, "fails_with"))
            own = tree.names.new(f"{tree.known[name]}_dependency")
            lines.append((gate.path, f'"{own}" {_definition(gate)};'))
    for name, copies in tree.copies.items():
        lines += [(("units", name), f'"{own}" {attributes[name]};') for own in copies]
    text = "".join(f"{line}\n" for _, line in lines)
    try:
        read_galileo(text, "")  # the reader knows which trees mean the same to every tool
    except ModelError as error:
        message, _, line = error.errors[0]
        raise tree.refusal(lines[(line or 1) - 1][0], message.partition("; ")[0]) from None
    tree.warn_of_changes()
    return text


def _comment(text: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in text)
    return "// " + " ".join(printable.replace("/*", "/ *").split())


def _attributes(tree: FlatTree, kind: UnitKind) -> str:
    path = ("units", kind.name)
    if kind.written.model is not None:
        raise tree.refusal((*path, "model"), "a basic event cannot be a model")
    if kind.repair is not None:
        raise tree.refusal((*path, "repair"), "it is repaired, which only Open-PSA (.xml) can say")
    if kind.probability is not None:
        return f"prob={as_text(kind.probability[0])} dorm=1"
    if (rate := kind.life.distribution.rate()) is None or not isfinite(rate):
        raise tree.refusal((*path, "life"), "its life is not exponential")
    is_spare = kind.running < kind.count
    return f"lambda={as_text(rate)} dorm={as_text(kind.standby if is_spare else 1)}"


def _definition(gate: Gate) -> str:
    if gate.kind in ("true", "false"):
        return f"prob={int(gate.kind == 'true')} dorm=1"
    word, count = {"spare": "wsp"}.get(gate.kind, gate.kind), len(gate.inputs)
    if gate.kind == "atleast":
        word = {count: "and", 1: "or"}.get(gate.least, f"{gate.least}of{count}")
    return " ".join([word, *(f'"{name}"' for name in gate.inputs)])
