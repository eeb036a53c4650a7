"""`draw`: a model's transition diagram."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colors, patches
from matplotlib.axes import Axes
from matplotlib.path import Path as Outline
from matplotlib.textpath import TextPath

from smp.errors import ModelError
from smp.expressions.names import literal
from smp.figures.diagrams import exports
from smp.figures.diagrams.marks import Curve, Mark, Oval, Polygon, page_of
from smp.figures.diagrams.scene import Scene, scene_of
from smp.figures.diagrams.shapes import FONT_SIZE, LEADING, font, half_size
from smp.figures.diagrams.sketch import DiagramOptions, sketch_of
from smp.figures.style import IMAGES, INK, NotebookFigure, as_marked, figure_of, rendered, styled
from smp.formats.files import PathLike, file_error, write_atomically
from smp.model.model import ModelData
from smp.statespace.binding import Settings
from smp.statespace.exploration import MAX_STATES

_TEXT_FORMATS: dict[str, Callable[[Scene], str]] = {
    **dict.fromkeys([".dot", ".gv"], exports.dot_text),
    **dict.fromkeys([".tex", ".tikz"], exports.tikz_document),
    **dict.fromkeys([".mmd", ".mermaid"], exports.mermaid_text),
}


def draw(
    model: ModelData,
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
    """Draw a model's state transition diagram.

    Up states are ellipses, down states hexagons and failed states rectangles. A dot marks a
    regeneration point. At most 40 states and 120 transitions are drawn; use `around` for a part of
    a larger model.

    Parameters
    ----------
    model : Model
        The model to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default the diagram gets a figure of its own size.
    path : str or path-like, optional
        A file in which to save it: .svg, .png, .pdf, .dot, .tex (TikZ) or .mmd (Mermaid).
    parameters : mapping, optional
        Values that replace those of the model's parameters.
    numbers : bool, default False
        Show the values of the parameters in place of their names.
    shade : bool, default False
        Shade and label each state by its steady-state probability.
    embedded : bool, default False
        Draw the embedded Markov chain, with its transition probabilities.
    around : str, optional
        Draw only the states within `depth` transitions of this state.
    depth : int, default 1
        The distance from `around`, in transitions of either direction.
    policy : mapping, optional
        The action to mark in each state. The arrows of the other actions are dashed.
    max_states : int, optional
        The most states to generate from rules or units.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the diagram.

    Examples
    --------
    >>> ax = smp.draw(smp.load("proof-test"), path="proof-test.svg")
    """
    if isinstance(ax, (str, Path)):
        ax, path = None, ax
    suffix = "" if path is None else Path(path).suffix.lower()
    if path is not None and suffix not in (*IMAGES, *_TEXT_FORMATS):
        formats = ".svg, .png, .pdf, .dot, .tex (TikZ) or .mmd (Mermaid)"
        raise file_error(path, f"a diagram is saved as {formats}; use one of these")
    options = DiagramOptions(numbers, shade, embedded, around, depth, max_states, policy)
    scene = scene_of(sketch_of(model, parameters, options))
    axes = painted(scene, ax)
    if path is not None and suffix in (".png", ".pdf"):
        write_atomically(path, rendered(figure_of(axes if ax is None else painted(scene)), suffix))
    elif path is not None:
        write_atomically(path, _TEXT_FORMATS.get(suffix, svg_text)(scene))
    return axes


def _is_dark(colour: Any) -> bool:
    *shades, opacity = colors.to_rgba(colour)
    return opacity > 0.5 and sum(shades) < 1.5


def painted(scene: Scene, ax: Axes | None = None) -> Axes:
    """Paint a scene. Text is drawn as outlines, so that it scales with the rest."""
    page = page_of(scene)
    size = page.high - page.low
    with styled():
        if ax is None:
            ax = NotebookFigure(figsize=(size[0] / 72, size[1] / 72)).add_axes((0, 0, 1, 1))
        scale = min(np.array(ax.get_window_extent().size) * 72 / ax.figure.dpi / size)
        if _is_dark(ax.figure.get_facecolor()):  # dark lines would not show on the caller's figure
            ax.add_artist(patches.Rectangle((page.low[0], page.low[1]), *size, color="white"))
        for mark in page.marks:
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
        outline = Outline(mark.controls, [Outline.MOVETO, *[Outline.CURVE4] * 3])
        return [patches.PathPatch(outline, fill=False, **look)]
    if isinstance(mark, Oval):
        return [patches.Ellipse(tuple(mark.centre), *2 * mark.half, facecolor=mark.fill, **look)]
    if isinstance(mark, Polygon):
        look["linewidth"] = 0 if mark.fill == INK else pen  # an arrowhead has no outline
        look["linestyle"] = "dotted" if mark.is_dotted else "solid"
        return [patches.Polygon(mark.corners, facecolor=mark.fill, **look)]
    if not mark.line.plain.strip():
        return []
    half = half_size([mark.line])[0]
    left, base = mark.baseline[0] - half, mark.baseline[1]
    letters = TextPath((left, base), as_marked(mark.line), prop=font())
    text = patches.PathPatch(letters, color=INK, linewidth=0, gid=mark.name, label=mark.line.plain)
    if not mark.backed:
        return [text]
    box = (left - 1, base - 0.3 * FONT_SIZE), 2 * half + 2, LEADING
    return [patches.Rectangle(*box, color="white", alpha=0.9, linewidth=0), text]


def svg_text(scene: Scene) -> str:
    """The diagram as SVG, in which every state and label also carries its words as a title."""
    text = rendered(figure_of(painted(scene)), ".svg").decode()
    titles = {f"state-{n}": literal(v.name).plain for n, v in enumerate(scene.sketch.vertices)}
    for n, edge in enumerate(scene.sketch.edges):
        titles[f"label-{n}-0"] = " ".join(line.plain for line in edge.lines)
    for name, words in titles.items():
        group = f'<g id="{name}">'
        text = text.replace(group, f"{group}<title>{html.escape(words)}</title>", 1)
    return text


def notebook_svg(model: ModelData) -> str | None:
    """The diagram, or None for an unfinished or very large model, which then shows as text."""
    try:
        return svg_text(scene_of(sketch_of(model, None, DiagramOptions())))
    except ModelError:
        return None
