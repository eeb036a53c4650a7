"""A diagram as source for other tools: TikZ, DOT and Mermaid."""

from __future__ import annotations

import re
from collections.abc import Sequence

from smp.arrays import Floats
from smp.expressions.names import Line
from smp.figures.diagrams.marks import Curve, Oval, Polygon, fill_of, page_of
from smp.figures.diagrams.parts import SEVERAL
from smp.figures.diagrams.scene import Scene
from smp.figures.diagrams.shapes import FILLS
from smp.figures.style import INK

_LARGEST_PAGE = 5000.0  # points; TeX's own limit on a length is about three times this
_MERMAID_SYNTAX = re.compile(r"""[!"#$%&'*:;<>@\[\\\]_`{|}~]|^[-+]|(?<=^\d)\.(?= )""")


def _at(point: Floats) -> str:
    return f"({point[0]:.2f},{point[1]:.2f})"


def _colour(code: str) -> str:
    red, green, blue = (int(code[k : k + 2], 16) for k in (1, 3, 5))
    return f"{{rgb,255:red,{red};green,{green};blue,{blue}}}"


def tikz_picture(
    scene: Scene, width: float = _LARGEST_PAGE, height: float = _LARGEST_PAGE
) -> tuple[str, Floats]:
    """A tikzpicture that needs no TikZ library, shrunk to fit; and its size in points."""
    page = page_of(scene)
    scale = min(1.0, *([width, height] / (page.high - page.low)))
    lines = [
        rf"\begin{{tikzpicture}}[x={scale:.4f}bp, y={scale:.4f}bp,",
        f"  line width={0.7 * scale:.3f}bp, line join=round,",
        f"  every node/.style={{anchor=base, inner sep=0.5pt, scale={0.9 * scale:.4f},",
        r"    font=\fontsize{10}{12}\selectfont}]",
        rf"\useasboundingbox {_at(page.low)} rectangle {_at(page.high)};",
    ]
    for mark in page.marks:
        if isinstance(mark, Curve):
            start, one, other, end = map(_at, mark.controls)
            pen = r"\draw[dashed]" if mark.is_dashed else r"\draw"
            lines.append(f"{pen} {start} .. controls {one} and {other} .. {end};")
        elif isinstance(mark, Oval):
            radii = f"x radius={mark.half[0]:.2f}, y radius={mark.half[1]:.2f}"
            lines.append(rf"\draw[fill={_colour(mark.fill)}] {_at(mark.centre)} ellipse [{radii}];")
        elif isinstance(mark, Polygon):
            look = f"fill={_colour(mark.fill)}" + (", dotted" if mark.is_dotted else "")
            paint = r"\fill" if mark.fill == INK else rf"\draw[{look}]"
            lines.append(f"{paint} {' -- '.join(map(_at, mark.corners))} -- cycle;")
        else:
            node = r"\node[fill=white]" if mark.backed else r"\node"
            lines.append(f"{node} at {_at(mark.baseline)} {{{mark.line.tex}}};")
    return "\n".join([*lines, r"\end{tikzpicture}"]), scale * (page.high - page.low)


def tikz_document(scene: Scene) -> str:
    picture, size = tikz_picture(scene)
    lines = [
        "% This compiles as it stands. For a paper, copy the tikzpicture: it needs only "
        "\\usepackage{tikz}.",
        r"\documentclass{article}",
        rf"\usepackage[paperwidth={size[0] + 2:.0f}bp, paperheight={size[1] + 2:.0f}bp, "
        rf"margin=0bp]{{geometry}}",
        r"\usepackage{tikz}",
        r"\pagestyle{empty}",
        r"\begin{document}\noindent",
    ]
    return "\n".join([*lines, picture, r"\end{document}", ""])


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
