"""The plot of `fit`."""

from __future__ import annotations

import textwrap

import numpy as np
from matplotlib.axes import Axes

from smp.errors import ModelError
from smp.figures.plots.curves import panels
from smp.figures.style import COLOURS, NotebookFigure, as_plain, save_figure, styled, with_unit
from smp.formats.files import PathLike
from smp.results.fit import FitData, Observed, Series, SurvivalSeries

_MOST_PANELS = 12
_TITLE_WIDTH = 46


def draw_observed(ax: Axes, seen: Observed, colour: str) -> None:
    """Within a range of age the estimate is unknown, so a straight line crosses it."""
    (first, at_first), label = seen.first, seen.name
    ages = np.hstack([first, np.column_stack([seen.starts, seen.ends]).ravel(), seen.oldest])
    levels = np.hstack([at_first, np.column_stack([seen.before, seen.after]).ravel()])
    if seen.band is not None and len(seen.ends):
        low, high = np.column_stack([seen.band, seen.band[:, -1]])
        steps, label = np.append(seen.ends, seen.oldest), f"{label}, with 95% band"
        ax.fill_between(steps, low, high, step="post", color=colour, alpha=0.16, linewidth=0)
    ax.plot(ages, np.append(levels, levels[-1]), color=colour, linewidth=1.2, label=label)


def _survival(ax: Axes, series: SurvivalSeries) -> None:
    draw_observed(ax, series.observed, COLOURS[0])
    ax.plot(series.fitted_at, series.fitted, color=COLOURS[1], linestyle="--", label="fitted")


def _fractions(ax: Axes, series: Series, colour: str) -> None:
    """The observed fractions that went to one state, beside the fitted probability."""
    times, seen, bars = series.observed_at, series.seen, np.abs(series.band - series.seen)
    ax.errorbar(times, seen, bars, fmt="o", color=colour, markersize=3.5, linewidth=0.8)
    ax.plot(series.fitted_at, series.fitted, color=colour, label=f"to {as_plain(series.label)}")


def plot_fit(result: FitData, path: PathLike | None) -> NotebookFigure:
    shown, unit = result._panels(), result.model.time_unit
    if not shown:
        raise ModelError(
            "there is nothing to plot: every time is fixed, or no visit knows its state"
        )
    cut = f" (the first {_MOST_PANELS} of {len(shown)})" if len(shown) > _MOST_PANELS else ""
    every = (series for panel in shown for series in panel.series)
    labels = list(dict.fromkeys(series.label for series in every if isinstance(series, Series)))
    with styled():
        figure, axes = panels(min(len(shown), _MOST_PANELS), result.model.name + cut)
        for ax, panel in zip(axes, shown):
            for series in panel.series:
                if isinstance(series, Series):
                    _fractions(ax, series, COLOURS[labels.index(series.label) % len(COLOURS)])
                else:
                    _survival(ax, series)
            is_time = panel.across.startswith(("age", "time"))
            ax.set_xlabel(with_unit(as_plain(panel.across), unit if is_time else ""))
            ax.set(ylabel=panel.upwards, ylim=(-0.02, 1.02), xlim=(0, None))
            ax.set_title(textwrap.fill(as_plain(panel.title), _TITLE_WIDTH), fontsize=11)
            ax.grid(True)
        keys = {label: mark for ax in axes for mark, label in zip(*ax.get_legend_handles_labels())}
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=min(len(keys), 4))
    return save_figure(figure, path)
