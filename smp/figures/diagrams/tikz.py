"""Pages of marks as TikZ."""

from __future__ import annotations

from collections.abc import Sequence

from smp.arrays import Floats
from smp.figures.diagrams.marks import Curve, Mark, Oval, Page, Polygon
from smp.figures.diagrams.sheets import of_one_size
from smp.figures.style import INK

_LARGEST_PAGE = 5000.0  # points; TeX's own limit on a length is about three times this


def _at(point: Floats) -> str:
    return f"({point[0]:.2f},{point[1]:.2f})"


def _colour(code: str) -> str:
    red, green, blue = (int(code[k : k + 2], 16) for k in (1, 3, 5))
    return f"{{rgb,255:red,{red};green,{green};blue,{blue}}}"


def _command(mark: Mark) -> str:
    if isinstance(mark, Curve):
        path, *points = map(_at, mark.controls)
        for one, other, end in zip(points[::3], points[1::3], points[2::3]):
            is_straight = path.endswith(one) and other == end
            path += f" -- {end}" if is_straight else f" .. controls {one} and {other} .. {end}"
        return rf"\draw[dashed] {path};" if mark.is_dashed else rf"\draw {path};"
    if isinstance(mark, Oval):
        radii = f"x radius={mark.half[0]:.2f}, y radius={mark.half[1]:.2f}"
        return rf"\draw[fill={_colour(mark.fill)}] {_at(mark.centre)} ellipse [{radii}];"
    if isinstance(mark, Polygon):
        look = f"fill={_colour(mark.fill)}" + (", dotted" if mark.is_dotted else "")
        paint = r"\fill" if mark.fill == INK else rf"\draw[{look}]"
        return f"{paint} {' -- '.join(map(_at, mark.corners))} -- cycle;"
    node = r"\node[fill=white]" if mark.backed else r"\node"
    return f"{node} at {_at(mark.baseline)} {{{mark.line.tex}}};"


def tikz_picture(
    page: Page, width: float = _LARGEST_PAGE, height: float = _LARGEST_PAGE
) -> tuple[str, Floats]:
    """A tikzpicture that needs no TikZ library, shrunk to fit; and its size in points."""
    scale = min(1.0, *([width, height] / (page.high - page.low)))
    lines = [
        rf"\begin{{tikzpicture}}[x={scale:.4f}bp, y={scale:.4f}bp,",
        f"  line width={0.7 * scale:.3f}bp, line join=round,",
        f"  every node/.style={{anchor=base, inner sep=0.5pt, scale={0.9 * scale:.4f},",
        r"    font=\fontsize{10}{12}\selectfont}]",
        rf"\useasboundingbox {_at(page.low)} rectangle {_at(page.high)};",
        *map(_command, page.marks),
        r"\end{tikzpicture}",
    ]
    return "\n".join(lines), scale * (page.high - page.low)


def tikz_document(pages: Sequence[Page]) -> str:
    pictures, (size, *_) = zip(*map(tikz_picture, of_one_size(pages)))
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
    return "\n".join([*lines, "\n\\newpage\\noindent\n".join(pictures), r"\end{document}", ""])
