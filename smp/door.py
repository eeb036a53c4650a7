"""The one way upwards: how a model or a result reaches the layers that show or convert it.

Each is imported when it is called, so that a solve loads neither matplotlib nor networkx.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

_HOMES = {
    "notebook_svg": "smp.figures.diagrams.drawing",
    "draw_policy": "smp.figures.diagrams.drawing",
    "plot_transient": "smp.figures.plots.curves",
    "plot_tornado": "smp.figures.plots.curves",
    "plot_sweep": "smp.figures.plots.sweeps",
    "plot_fit": "smp.figures.plots.fits",
    "plot_uncertainty": "smp.figures.plots.spreads",
    "latex_document": "smp.figures.pages.latex",
    "to_networkx": "smp.formats.networkx_graphs",
    "from_networkx": "smp.formats.networkx_graphs",
    "from_generator": "smp.formats.matrices",
    "from_embedded": "smp.formats.matrices",
}


def call(function: str, *arguments: object) -> Any:
    return getattr(import_module(_HOMES[function]), function)(*arguments)
