"""A fault tree or a block diagram as source for DOT and Mermaid, which lay it out themselves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from smp.figures.diagrams.exports import _dot_text, _mermaid_text
from smp.figures.style import INK
from smp.figures.systems.events import Symbol, TreeEvent
from smp.figures.systems.symbols import GATE_FILL, WHITE, Box

# Neither language has the symbols of gates, so a gate is a shape that holds its name.
_SHAPES = {
    Symbol.AND: "house",
    Symbol.PRIORITY_AND: "house",
    Symbol.BASIC: "ellipse",
    Symbol.LIKE_UNITS: "ellipse",
    Symbol.SUBMODEL: "Mdiamond",
    Symbol.HOUSE: "house",
    Symbol.CONDITION: "diamond",
    Symbol.TRANSFER: "triangle",
}
_BRACKETS = {
    "box": ("[", "]"),
    "ellipse": ("([", "])"),
    "Mdiamond": ("[[", "]]"),
    "house": ("[/", "\\]"),
    "hexagon": ("{{", "}}"),
    "diamond": ("{", "}"),
    "triangle": (">", "]"),
    "plaintext": ("((", "))"),
}


class Shape(NamedTuple):
    kind: str  # its name in DOT
    lines: Sequence[str]
    fill: str = WHITE

    @classmethod
    def of(cls, kind: str, box: Box) -> Shape:
        return cls(kind, [line.plain for line in box.lines], box.fill)


class Network(NamedTuple):
    """Shapes and links with no positions. A tree runs downwards, and a block diagram across."""

    shapes: list[Shape]
    links: list[tuple[int, int]]
    is_tree: bool
    caption: Sequence[str]

    def dot_text(self) -> str:
        layout = ["ordering=out", "edge [dir=none]"] if self.is_tree else ["rankdir=LR"]
        lines = [*layout, "node [style=filled]", f"label={_dot_text(self.caption)}"]
        for number, (kind, text, fill) in enumerate(self.shapes):
            lines.append(f'n{number} [label={_dot_text(text)}, shape={kind}, fillcolor="{fill}"]')
        lines += [f"n{one} -> n{other}" for one, other in self.links]
        return "\n".join(["digraph system {", *(f"  {line};" for line in lines), "}", ""])

    def mermaid_text(self) -> str:
        direction, link = ("TD", "---") if self.is_tree else ("LR", "-->")
        lines = [f"caption[{_mermaid_text(self.caption)}]"] if self.caption else []
        lines += ["style caption fill:none,stroke:none"] if self.caption else []
        for number, (kind, text, fill) in enumerate(self.shapes):
            lines.append(f"n{number}{_mermaid_text(text).join(_BRACKETS[kind])}")
            lines.append(f"style n{number} fill:{fill},stroke:{INK},color:{INK}")
        lines += [f"n{one} {link} n{other}" for one, other in self.links]
        return "\n".join([f"flowchart {direction}", *(f"  {line}" for line in lines), ""])


def tree_network(
    boxes: Mapping[TreeEvent, Box], gates: Sequence[TreeEvent], caption: Sequence[str]
) -> Network:
    """Each event appears once, with a link from every gate that uses it."""
    numbers, developed = {event: number for number, event in enumerate(boxes)}, set(gates)
    shapes, links = [], []
    for event, box in boxes.items():
        symbol = Symbol.TRANSFER if event.inputs else event.symbol
        shapes.append(Shape.of("box" if event in developed else _SHAPES[symbol], box))
    for gate in gates:
        above, symbol = numbers[gate], gate.symbol
        if symbol is not Symbol.NULL:
            links.append((above, above := len(shapes)))
            word = gate.inscription or symbol.name.replace("_", " ")
            shapes.append(Shape(_SHAPES.get(symbol, "hexagon"), [word], GATE_FILL))
        links += [(above, numbers[event]) for event in gate.inputs]
    return Network(shapes, links, True, caption)
