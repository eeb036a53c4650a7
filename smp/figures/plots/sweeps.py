"""Plots of a sweep: a family of curves, or a heat map."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from smp.arrays import Floats
from smp.errors import ModelError
from smp.figures.plots.curves import panels
from smp.figures.style import COLOURS, axis_label, axis_name, figure_of, save_figure, styled
from smp.formats.files import PathLike
from smp.model.model import ModelData
from smp.results.studies import Optimum
from smp.results.sweep import SweepData

_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
_MOST_COLOURS = 12
_CROSSING: dict[str, Any] = {"marker": "o", "markerfacecolor": "white", "linestyle": ""}


def _scale(values: Floats) -> str:
    """Logarithmic for a grid of equal ratios, or one that is bunched at its low end."""
    values = np.sort(values[np.isfinite(values)])
    is_wide = len(values) > 2 and values[-1] > 20 * values[0] > 0
    return "log" if is_wide and np.median(values) < values[-1] / 4 else "linear"


def _spans_decades(values: Floats) -> bool:
    """Whether a measure's values call for a logarithmic scale."""
    known = values[np.isfinite(values)]
    return bool(len(known) and known.max() > 300 * known.min() > 0)


def plot_sweep(
    result: SweepData,
    path: PathLike | None,
    measures: Sequence[str],
    heat_map: bool,
    optimum: Optimum | None,
    ax: Axes | None,
) -> Figure:
    axes = {name: values for name, values in result.axes.items() if len(values) > 1}
    axes = axes or dict([next(iter(result.axes.items()))])
    shape = [len(values) for values in axes.values()]
    heat_map = heat_map or (len(shape) == 2 and shape[1] > _MOST_COLOURS)
    if heat_map and len(shape) != 2:
        raise ModelError("a heat map needs exactly two varied parameters")
    is_crowded = len(shape) == 3 and (shape[1] > _MOST_COLOURS or shape[2] > len(_DASHES))
    if len(shape) > 3 or is_crowded:
        raise ModelError(
            "a plot shows up to three parameters: any number of values of the first, "
            f"{_MOST_COLOURS} of the second and {len(_DASHES)} of the third"
        )
    measures = measures if ax is None else measures[-1:]
    figure: Figure
    with styled():
        if ax is None:
            legend_room = 1.2 if len(shape) > 1 else 0
            figure, plots = panels(len(measures), result.model.name, legend_room)
        else:
            figure, plots = figure_of(ax), [ax]
        crossed = False
        for plot, name in zip(plots, measures):
            values, errors = np.full((2, int(np.prod(shape))), np.nan)
            values[: len(result)], errors[: len(result)] = result[name], result.errors.get(name, 0)
            values[~np.isfinite(values)] = np.nan
            if heat_map:
                _heat_map(result.model, plot, axes, name, values.reshape(shape))
            else:
                bands = errors.reshape(shape) if "simulation" in result.methods else None
                crossed |= _curves(plot, axes, values.reshape(shape), bands)
                plot.set_ylabel(axis_label(result.model, name))
            plot.set_xlabel(axis_label(result.model, next(iter(axes))))
            if optimum and not heat_map and optimum.objective == name:
                _mark_optimum(plot, next(iter(axes)), optimum)
        keys = [] if heat_map else _keys(axes, crossed)
        if keys and ax is None and len(shape) > 1:
            figure.legend(handles=keys, loc="outside right center")
        elif keys:
            plots[-1].legend(handles=keys)
    return save_figure(figure, path)


def _mark_optimum(ax: Axes, parameter: str, optimum: Optimum) -> None:
    at = optimum.parameters.get(parameter, np.inf)
    if np.isfinite(at):
        ax.plot(at, optimum.value, "o", color=COLOURS[1])
        words = f"optimum: {optimum.value:.5g} at {axis_name(parameter)} = {at:.4g}"
        offset, side = ((8, 7), "bottom") if optimum.sense == "maximize" else ((8, -7), "top")
        point = at, optimum.value
        ax.annotate(words, point, offset, textcoords="offset points", va=side, fontsize=10)
        ax.margins(y=0.12)


def _colours(count: int) -> list[Any]:
    if count <= 6:
        return list(COLOURS[:count])
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.92, count)))


def _curves(ax: Axes, axes: dict[str, Floats], values: Floats, errors: Floats | None) -> bool:
    """Draw the family of curves, and return whether any of them crosses zero."""
    x, *_ = axes.values()
    order = np.argsort(x)[: np.isfinite(x).sum()]
    values = values.reshape(len(x), values.shape[1] if values.ndim > 1 else 1, -1)
    x, colours, crossed = x[order], _colours(values.shape[1]), False
    for second, third in itertools.product(*map(range, values.shape[1:])):
        y, colour = values[order, second, third], colours[second]
        ax.plot(x, y, color=colour, linestyle=_DASHES[third], marker="." if len(x) < 15 else "")
        if errors is not None:
            band = errors.reshape(values.shape)[order, second, third]
            ax.fill_between(x, y - band, y + band, color=colour, alpha=0.2, linewidth=0)
        changes_sign = np.sign(y[:-1]) * np.sign(y[1:]) < 0
        passes_through = (y[:-1] == 0) & (np.roll(y, 1)[:-1] * y[1:] < 0)
        for k in np.flatnonzero(changes_sign | passes_through):
            root = x[k] + (x[k + 1] - x[k]) * y[k] / (y[k] - y[k + 1])
            ax.plot(root, 0, color=colour, markersize=6, zorder=5, **_CROSSING)
            crossed = True
    if crossed:
        ax.axhline(0, color="#555555", linewidth=0.8, zorder=1)
    ax.set(xscale=_scale(x), yscale="log" if _spans_decades(values) else "linear")
    ax.grid(True)
    return crossed


def _keys(axes: dict[str, Floats], crossed: bool) -> list[Line2D]:
    """The legend: a colour for each value of the second parameter, and a dash for the third."""
    keys = []
    dashes: list[dict[str, Any]] = [{"color": "#333333", "linestyle": dash} for dash in _DASHES]
    for index, (name, values) in enumerate(list(axes.items())[1:]):
        looks: list[dict[str, Any]] = [{"color": colour} for colour in _colours(len(values))]
        for value, look in zip(values, dashes if index else looks):
            keys.append(Line2D([], [], label=f"{axis_name(name)} = {value:g}", **look))
    if crossed:
        keys.append(Line2D([], [], color="#333333", label="crosses 0", **_CROSSING))
    return keys


def _heat_map(
    model: ModelData, ax: Axes, axes: dict[str, Floats], name: str, values: Floats
) -> None:
    (_, x), (second, y) = axes.items()
    across, up = (np.argsort(v)[: np.isfinite(v).sum()] for v in (x, y))
    x, y, values = x[across], y[up], values[np.ix_(across, up)].T
    known = values[np.isfinite(values)]
    crosses = bool(len(known)) and known.min() < 0 < known.max()
    look: dict[str, Any] = {"cmap": "viridis"}
    if crosses:
        look = {"cmap": "RdBu", "norm": matplotlib.colors.CenteredNorm()}
    elif _spans_decades(values):
        look["norm"] = "log"
    mesh = ax.pcolormesh(_edges(x), _edges(y), values, rasterized=True, **look)
    if crosses and min(values.shape) > 1:
        ax.clabel(ax.contour(x, y, values, [0], colors="black", linewidths=1), fmt="%g")
    ax.figure.colorbar(mesh, ax=ax, label=axis_label(model, name))
    ax.set(ylabel=axis_label(model, second), xscale=_scale(x), yscale=_scale(y))


def _edges(values: Floats) -> Floats:
    """The bounds of the cells around these values, halfway on the axis that shows them."""
    is_log = _scale(values) == "log"
    padded = np.pad(np.log(values) if is_log else values, 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.exp(middles) if is_log else middles)
