"""The plots of `lifetimes`: a probability plot, and the fits over a nonparametric estimate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import special

from smp.arrays import Floats
from smp.errors import ModelError
from smp.figures.plots.curves import panels
from smp.figures.plots.fits import draw_observed
from smp.figures.style import COLOURS, INK, NotebookFigure, save_figure, styled, with_unit
from smp.formats.files import PathLike
from smp.results.lifetimes import LifeCurves, LifetimesData

# The scale of the fraction failed on which each distribution is a straight line.
_PAPERS: dict[str, Callable[[Floats], Floats]] = {
    "Weibull": lambda fraction: np.log(-np.log1p(-fraction)),
    "Lognormal": special.ndtri,
    "Loglogistic": special.logit,
    "Normal": special.ndtri,
}
# The ticks of that scale, in the order in which they are given room.
_PERCENTS = np.array([50, 10, 90, 1, 99, 0.1, 99.9, 0.01, 0.001, 99.99, 30, 70, 5, 2, 20, 0.5, 0.2])
_LEAST_TICK_GAP = 0.06  # of the height
_MANY_POINTS = 300
_PAST_THE_DATA = 1.5  # the factor by which the axis of age goes on
_DASHES = ["-", "--", "-.", ":"]


def _percent_ticks(ax: Axes, scale: Callable[[Floats], Floats], low: float, high: float) -> None:
    ticks: dict[float, str] = {}
    for percent, height in zip(_PERCENTS.tolist(), scale(_PERCENTS / 100).tolist()):
        is_clear = all(abs(height - other) > _LEAST_TICK_GAP * (high - low) for other in ticks)
        if low <= height <= high and is_clear:
            ticks[height] = f"{percent:g}"
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set_ylim(low, high)


def _age_axis(ax: Axes, ages: Floats, is_linear: bool) -> tuple[float, float]:
    if is_linear:
        return max(ages.min() - 0.1 * np.ptp(ages), 0), ages.max() + 0.1 * np.ptp(ages)
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if ages.max() < 100 * ages.min() else (1,))
    )
    ax.xaxis.set_major_formatter(FuncFormatter(lambda age, _: f"{age:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return ages.min() / _PAST_THE_DATA, ages.max() * _PAST_THE_DATA


def _probability_plot(ax: Axes, curves: LifeCurves) -> None:
    best, seen = next(iter(curves.survivals)), curves.observed
    paper = best.capitalize() if best.capitalize() in _PAPERS else "Weibull"
    scale = _PAPERS[paper]
    # A failure at a known age stands halfway up its step (Meeker and Escobar, 1998, section 6.4).
    is_step = np.isclose(seen.starts, seen.ends, atol=0)
    fractions = 1 - np.where(is_step, (seen.before + seen.after) / 2, seen.after)
    is_inside, heights = (fractions > 0) & (fractions < 1), scale(curves.levels)
    shown = np.append(seen.ends, curves.quantiles[np.isfinite(curves.quantiles)])
    least, most = _age_axis(ax, shown, is_linear=paper == "Normal")
    (low, high), band = curves.band.clip(least / 2, 2 * most).T, "95% interval of each quantile"
    ax.fill_betweenx(heights, low, high, color=COLOURS[0], alpha=0.18, linewidth=0, label=band)
    ax.plot(curves.quantiles, heights, color=COLOURS[0], label=best)
    size, points = 2 if is_inside.sum() > _MANY_POINTS else 3.5, scale(fractions[is_inside])
    ax.plot(seen.ends[is_inside], points, "o", color=INK, markersize=size, label=seen.name)
    _percent_ticks(ax, scale, heights[0], heights[-1])
    ax.set(xlim=(least, most), ylabel="percent ended", title=f"{paper} probability plot")
    ax.legend(loc="upper left", fontsize=9)


def _survival_plot(ax: Axes, curves: LifeCurves) -> None:
    draw_observed(ax, curves.observed, INK)
    for rank, (name, survival) in enumerate(curves.survivals.items()):
        colour, dashes = COLOURS[rank % (len(COLOURS) - 1)], _DASHES[rank % len(_DASHES)]
        ax.plot(curves.ages, survival, dashes, label=name, color=colour, lw=1.1 if rank else 1.8)
    lowest = min(curves.observed.after.min(initial=1), *(s[-1] for s in curves.survivals.values()))
    room = min(1.3 * (1 - lowest), 1)
    ax.set(xlim=(0, curves.ages[-1]), ylim=(1 - 1.02 * room, 1 + 0.02 * room), ylabel="survival")
    ax.set_title("The fits, from the best to the worst")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)


def plot_lifetimes(result: LifetimesData, path: PathLike | None) -> NotebookFigure:
    if not result.failures:
        raise ModelError("there is nothing to plot, since no life has ended")
    shown = result._curves()
    with styled():
        heading = f"Distributions fitted to {result.name}"
        figure, axes = panels(2 * len(shown), heading, legend_room=2.6, columns=2, height=4)
        for curves, left, right in zip(shown, axes[::2], axes[1::2]):
            _probability_plot(left, curves)
            _survival_plot(right, curves)
            for ax in (left, right):
                ax.set_xlabel(with_unit(curves.title, result.time_unit))
                ax.grid(True)
    return save_figure(figure, path)
