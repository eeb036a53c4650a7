"""`draw`: a model's transition diagram."""

from __future__ import annotations

import html
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.path import Path as Outline
from matplotlib.textpath import TextPath

from smp.errors import ErrorMessage, ModelError
from smp.expressions.names import literal
from smp.figures.diagrams import exports
from smp.figures.diagrams.legend import page_of
from smp.figures.diagrams.marks import Curve, Mark, Oval, Polygon, marks_of
from smp.figures.diagrams.scene import Scene, scene_of
from smp.figures.diagrams.shapes import FONT_SIZE, LEADING, font, half_size
from smp.figures.diagrams.sketch import DiagramOptions, sketch_of
from smp.figures.style import (
    IMAGES,
    INK,
    NotebookFigure,
    as_marked,
    figure_of,
    is_dark,
    rendered,
    styled,
)
from smp.formats.files import PathLike, write_atomically
from smp.model.model import Model
from smp.statespace.binding import Settings
from smp.statespace.exploration import MAX_STATES

_SOURCES = {
    ".dot": exports.dot_text,
    ".gv": exports.dot_text,
    ".tex": exports.tikz_document,
    ".tikz": exports.tikz_document,
}
_MERMAID = (".mmd", ".mermaid")


def draw(
    model: Model,
    ax: Axes | None = None,
    *,
    path: PathLike | None = None,
    parameters: Settings = None,
    numbers: bool = False,
    shade: bool = False,
    embedded: bool = False,
    around: str | None = None,
    depth: int = 1,
    policy: Mapping[str, str] | None = None,
    max_states: int = MAX_STATES,
) -> Axes:
    """Draw the diagram on `ax`, or on a figure of its own size, and return the axes.

    `path` also saves it, as .svg, .png, .pdf, .dot, .tex (TikZ) or .mmd (Mermaid). `numbers` shows
    values for symbols, `shade` the long-run probabilities, and `embedded` the embedded chain.
    `around` keeps the states within `depth` transitions of one. `policy` marks an action in each
    state.
    """
    if isinstance(ax, (str, Path)):
        ax, path = None, ax
    suffix = "" if path is None else Path(path).suffix.lower()
    if path is not None and suffix not in (*IMAGES, *_SOURCES, *_MERMAID):
        message = (
            "a diagram is saved as .svg, .png, .pdf, .dot, .tex (TikZ) or .mmd (Mermaid); use one "
            "of these"
        )
        raise ModelError(ErrorMessage(message, str(path)))
    scene = scene_of(
        sketch_of(
            model,
            parameters,
            DiagramOptions(numbers, shade, embedded, around, depth, max_states, policy),
        )
    )
    axes = painted(scene, ax)
    if path is None:
        return axes
    if suffix in IMAGES:
        write_atomically(
            path,
            svg_text(scene)
            if suffix == ".svg"
            else rendered(figure_of(axes if ax is None else painted(scene)), suffix),
        )
    else:
        write_atomically(
            path,
            exports.mermaid_text(scene.sketch) if suffix in _MERMAID else _SOURCES[suffix](scene),
        )
    return axes


def draw_policy(model: Model, policy: Mapping[str, str], path: PathLike | None) -> Axes:
    return draw(model, path=path, policy=policy)


def painted(scene: Scene, ax: Axes | None = None) -> Axes:
    """Paint a scene. Lettering is drawn as outlines, so that it scales with the rest."""
    page = page_of(scene)
    size = page.high - page.low
    with styled():
        if ax is None:
            ax = NotebookFigure(figsize=(size[0] / 72, size[1] / 72)).add_axes((0, 0, 1, 1))
        scale = min(np.array(ax.get_window_extent().size) * 72 / ax.figure.dpi / size)
        if is_dark(ax.figure.get_facecolor()):  # the caller's figure, on which ink would not show
            ax.add_artist(patches.Rectangle((page.low[0], page.low[1]), *size, color="white"))
        for mark in marks_of(scene, page):
            for patch in _patches(mark, 0.75 * scale):
                patch.set_clip_on(False)
                ax.add_artist(patch)
        ax.set(xlim=(page.low[0], page.high[0]), ylim=(page.low[1], page.high[1]), aspect="equal")
        ax.set_axis_off()
    return ax


def _patches(mark: Mark, pen: float) -> list[patches.Patch]:
    look: dict[str, Any] = {"edgecolor": INK, "linewidth": pen, "gid": mark.name}
    if isinstance(mark, Curve):
        look["linestyle"] = (0, (3.5, 3)) if mark.is_dashed else "solid"
        return [
            patches.PathPatch(
                Outline(mark.controls, [Outline.MOVETO, *[Outline.CURVE4] * 3]), fill=False, **look
            )
        ]
    if isinstance(mark, Oval):
        return [
            patches.Ellipse(
                (mark.centre[0], mark.centre[1]), *2 * mark.half, facecolor=mark.fill, **look
            )
        ]
    if isinstance(mark, Polygon):
        look["linewidth"] *= mark.fill != INK
        look["linestyle"] = "dotted" if mark.is_dotted else "solid"
        return [patches.Polygon(mark.corners, facecolor=mark.fill, **look)]
    if not mark.line.plain.strip():
        return []
    half = half_size([mark.line])[0]
    left, base = mark.baseline[0] - half, mark.baseline[1]
    letters = TextPath((left, base), as_marked(mark.line), prop=font())
    backing = patches.Rectangle(
        (left - 1, base - 0.3 * FONT_SIZE),
        2 * half + 2,
        LEADING,
        color="white",
        alpha=0.9,
        linewidth=0,
    )
    return [
        *[backing] * mark.backed,
        patches.PathPatch(letters, color=INK, linewidth=0, gid=mark.name, label=mark.line.plain),
    ]


def svg_text(scene: Scene) -> str:
    """The diagram as SVG, in which every state and label also carries its words as a title."""
    text = rendered(figure_of(painted(scene)), ".svg").decode()
    titles = {
        f"state-{n}": literal(vertex.name).plain for n, vertex in enumerate(scene.sketch.vertices)
    }
    titles |= {
        f"label-{n}-0": " ".join(line.plain for line in edge.lines)
        for n, edge in enumerate(scene.sketch.edges)
    }
    for name, words in titles.items():
        text = text.replace(
            f'<g id="{name}">', f'<g id="{name}"><title>{html.escape(words)}</title>', 1
        )
    return text


def notebook_svg(model: Model) -> str | None:
    """The diagram, or None for an unfinished or very large model, which then shows as text."""
    try:
        return svg_text(scene_of(sketch_of(model, None, DiagramOptions())))
    except ModelError:
        return None
