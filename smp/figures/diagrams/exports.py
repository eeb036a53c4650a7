"""A diagram as source for other tools: DOT and Mermaid."""

from __future__ import annotations

import re
from collections.abc import Sequence

from smp.expressions.names import Line
from smp.figures.diagrams.marks import fill_of
from smp.figures.diagrams.parts import SEVERAL
from smp.figures.diagrams.scene import Scene
from smp.figures.diagrams.shapes import FILLS
from smp.figures.style import INK

_MERMAID_SYNTAX = re.compile(r"""[!"#$%&'*:;<>@\[\\\]_`{|}~]|^[-+]|(?<=^\d)\.(?= )""")


def _dot_text(lines: Sequence[str]) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    escaped = (line.translate(escapes) for line in lines)
    return '"' + "\\n".join(escaped) + '"'


def _plain(lines: Sequence[Line]) -> list[str]:
    return [line.plain for line in lines]


def dot_text(scene: Scene) -> str:
    """The diagram in DOT. `dot` lays it out afresh, and `neato -n` keeps these positions."""
    shapes = {"up": "ellipse", "down": "hexagon", "failed": "box", SEVERAL: "note"}
    lines = ["digraph model {", "  rankdir=LR;", "  node [style=filled];"]
    lines.append('  label="ellipse: up    hexagon: down    box: failed    • regeneration point";')
    for number, (vertex, (x, y)) in enumerate(zip(scene.sketch.vertices, scene.centres * 1.5)):
        text = _dot_text(_plain(vertex.lines) + vertex.dot)
        look = f'shape={shapes[vertex.status]}, fillcolor="{fill_of(vertex, scene)}"'
        tooltip, position = _dot_text([" ".join(vertex.name.split())]), f'pos="{x:.0f},{y:.0f}"'
        lines.append(f"  s{number} [label={text}, tooltip={tooltip}, {look}, {position}];")
    initial = [number for number, vertex in enumerate(scene.sketch.vertices) if vertex.initial]
    for number, marker in zip(initial, scene.markers):
        x, y = 1.5 * marker.controls[0]
        lines.append(f'  start{number} [shape=point, pos="{x:.0f},{y:.0f}"];')
        lines.append(f"  start{number} -> s{number};")
    for edge in scene.sketch.edges:
        text, style = _dot_text(_plain(edge.lines)), ", style=dashed" if edge.is_not_taken else ""
        lines.append(f"  s{edge.source} -> s{edge.target} [label={text}{style}];")
    return "\n".join([*lines, "}", ""])


def _mermaid_text(lines: Sequence[str]) -> str:
    escaped = (_MERMAID_SYNTAX.sub(lambda match: f"#{ord(match[0])};", line) for line in lines)
    return '"' + ("<br/>".join(escaped) or " ") + '"'


def mermaid_text(scene: Scene) -> str:
    brackets = {"up": ("([", "])"), "down": ("{{", "}}"), "failed": ("[", "]"), SEVERAL: (">", "]")}
    lines = [
        "flowchart LR",
        "  %% rounded: up, hexagon: down, box: failed, dot: regeneration point",
    ]
    for number, vertex in enumerate(scene.sketch.vertices):
        text = _mermaid_text(_plain(vertex.lines) + vertex.dot)
        lines.append(f"  s{number}{text.join(brackets[vertex.status])}:::{vertex.status}")
        if vertex.initial:
            lines.append(f'  start{number}((" ")) --> s{number}')
    for edge in scene.sketch.edges:
        arrow, text = "-.->" if edge.is_not_taken else "-->", _mermaid_text(_plain(edge.lines))
        lines.append(f"  s{edge.source} {arrow}|{text}| s{edge.target}")
    lines += [f"  classDef {name} fill:{FILLS[name]},stroke:{INK},color:{INK}" for name in FILLS]
    return "\n".join([*lines, ""])
