"""The plot of `fit`."""

from __future__ import annotations

import textwrap

import numpy as np
from matplotlib.axes import Axes

from smp.errors import ModelError
from smp.figures.plots.curves import panels
from smp.figures.style import COLOURS, NotebookFigure, as_plain, save_figure, styled
from smp.formats.files import PathLike
from smp.results.fit import Fit, Series

_MOST_PANELS = 12
_TITLE_WIDTH = 46


def _survival(ax: Axes, own: Series) -> None:
    low, high = own.band
    ax.fill_between(own.seen_at, low, high, step="post", color=COLOURS[0], alpha=0.18, linewidth=0)
    ax.step(
        own.seen_at, own.seen, where="post", color=COLOURS[0], label="Kaplan-Meier, with 95% band"
    )
    ax.plot(own.fitted_at, own.fitted, color=COLOURS[1], linestyle="--", label="fitted")


def _shares(ax: Axes, own: Series, colour: str) -> None:
    bars = np.abs(own.band - own.seen)
    ax.errorbar(own.seen_at, own.seen, bars, fmt="o", color=colour, markersize=3.5, linewidth=0.8)
    ax.plot(own.fitted_at, own.fitted, color=colour, label=f"to {as_plain(own.label)}")


def plot_fit(result: Fit, path: PathLike | None) -> NotebookFigure:
    found, unit = result._panels(), as_plain(result.model.time_unit)
    if not found:
        raise ModelError("there is nothing to plot: every time in this model is fixed")
    cut = f" (the first {_MOST_PANELS} of {len(found)})" * (len(found) > _MOST_PANELS)
    labels = list(dict.fromkeys(own.label for panel in found for own in panel.series))
    with styled():
        figure, axes = panels(min(len(found), _MOST_PANELS), result.model.name + cut)
        for ax, panel in zip(axes, found):
            for own in panel.series:
                if own.label:
                    _shares(ax, own, COLOURS[labels.index(own.label) % len(COLOURS)])
                else:
                    _survival(ax, own)
            has_unit = bool(unit) and panel.across.startswith(("age", "time"))
            ax.set(xlabel=as_plain(panel.across) + f" ({unit})" * has_unit, ylabel=panel.upwards)
            ax.set(ylim=(-0.02, 1.02), xlim=(0, None))
            ax.set_title(textwrap.fill(as_plain(panel.title), _TITLE_WIDTH), fontsize=11)
            ax.grid(True)
        keys = {label: mark for ax in axes for mark, label in zip(*ax.get_legend_handles_labels())}
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=min(len(keys), 4))
    save_figure(figure, path)
    return figure
