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
from smp.model.model import Model
from smp.results.studies import Optimum
from smp.results.sweep import Sweep

_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
_MOST_COLOURS = 12


def _scale(values: Floats) -> str:
    """Logarithmic for a grid of equal ratios, or one that is bunched at its low end."""
    values = np.sort(values[np.isfinite(values)])
    return (
        "log"
        if len(values) > 2
        and values[0] > 0
        and values[-1] > 20 * values[0]
        and np.median(values) < values[-1] / 4
        else "linear"
    )


def plot_sweep(
    result: Sweep,
    path: PathLike | None,
    measures: Sequence[str],
    heat_map: bool,
    optimum: Optimum | None,
    ax: Axes | None,
) -> Figure:
    axes = {name: values for name, values in result.axes.items() if len(values) > 1} or dict(
        [next(iter(result.axes.items()))]
    )
    shape = [len(values) for values in axes.values()]
    heat_map = heat_map or (len(shape) == 2 and shape[1] > _MOST_COLOURS)
    if heat_map and len(shape) != 2:
        raise ModelError("a heat map needs exactly two varied parameters")
    if len(shape) > 3 or (
        len(shape) == 3 and (shape[1] > _MOST_COLOURS or shape[2] > len(_DASHES))
    ):
        raise ModelError(
            "a plot shows up to three parameters: any number of values of the first, "
            f"{_MOST_COLOURS} of the second and {len(_DASHES)} of the third"
        )
    measures = measures if ax is None else measures[-1:]
    with styled():
        figure, places = (
            panels(len(measures), result.model.name, 1.2 * (len(shape) > 1))
            if ax is None
            else (figure_of(ax), [ax])
        )
        crossed = False
        for place, name in zip(places, measures):
            values, errors = np.full((2, int(np.prod(shape))), np.nan)
            values[: len(result)], errors[: len(result)] = result[name], result.errors.get(name, 0)
            values[~np.isfinite(values)] = np.nan
            if heat_map:
                _heat_map(result.model, place, axes, name, values.reshape(shape))
            else:
                bands = errors.reshape(shape) if "simulation" in result.methods else None
                crossed |= _curves(place, axes, values.reshape(shape), bands)
                place.set_ylabel(axis_label(result.model, name))
            place.set_xlabel(axis_label(result.model, next(iter(axes))))
            if optimum and not heat_map and optimum.objective == name:
                _mark(place, next(iter(axes)), optimum)
        keys = [] if heat_map else _keys(axes, crossed)
        if keys and ax is None and len(shape) > 1:
            figure.legend(handles=keys, loc="outside right center")
        elif keys:
            places[-1].legend(handles=keys)
    return save_figure(figure, path)


def _mark(ax: Axes, parameter: str, optimum: Optimum) -> None:
    at = optimum.parameters.get(parameter, np.inf)
    if np.isfinite(at):
        ax.plot(at, optimum.value, "o", color=COLOURS[1])
        words = f"best: {optimum.value:.5g} at {axis_name(parameter)} = {at:.4g}"
        away = 1 if optimum.sense == "maximize" else -1
        ax.annotate(
            words,
            (at, optimum.value),
            (8, 7 * away),
            textcoords="offset points",
            va="bottom" if away > 0 else "top",
            fontsize=10,
        )
        ax.margins(y=0.12)


def _colours(count: int) -> list[Any]:
    return (
        list(COLOURS[:count])
        if count <= 6
        else list(matplotlib.colormaps["viridis"](np.linspace(0, 0.92, count)))
    )


def _curves(ax: Axes, axes: dict[str, Floats], values: Floats, errors: Floats | None) -> bool:
    """Draw the family; returns whether any curve crosses zero."""
    x, *_ = axes.values()
    order = np.argsort(x)[: np.isfinite(x).sum()]
    values = values.reshape(len(x), values.shape[1] if values.ndim > 1 else 1, -1)
    x, colours, crossed = x[order], _colours(values.shape[1]), False
    for second, third in itertools.product(*map(range, values.shape[1:])):
        y, colour = values[order, second, third], colours[second]
        ax.plot(x, y, color=colour, linestyle=_DASHES[third], marker="." * (len(x) < 15))
        if errors is not None:
            band = errors.reshape(values.shape)[order, second, third]
            ax.fill_between(x, y - band, y + band, color=colour, alpha=0.2, linewidth=0)
        for k in np.flatnonzero(
            (np.sign(y[:-1]) * np.sign(y[1:]) < 0)
            | ((y[:-1] == 0) & (np.roll(y, 1)[:-1] * y[1:] < 0))
        ):
            ax.plot(
                x[k] + (x[k + 1] - x[k]) * y[k] / (y[k] - y[k + 1]),
                0,
                "o",
                color=colour,
                markerfacecolor="white",
                markersize=6,
                zorder=5,
            )
            crossed = True
    if crossed:
        ax.axhline(0, color="#555555", linewidth=0.8, zorder=1)
    known = values[np.isfinite(values)]
    spans = len(known) and known.min() > 0 and known.max() > 300 * known.min()
    ax.set(
        xscale=_scale(x),
        yscale="log" if spans else "linear",
    )
    ax.grid(True)
    return crossed


def _keys(axes: dict[str, Floats], crossed: bool) -> list[Line2D]:
    keys = []
    for place, (name, values) in enumerate(list(axes.items())[1:]):
        looks: list[dict[str, Any]] = [{"color": colour} for colour in _colours(len(values))]
        looks = [{"color": "#333333", "linestyle": dash} for dash in _DASHES] if place else looks
        keys += [
            Line2D([], [], label=f"{axis_name(name)} = {value:g}", **look)
            for value, look in zip(values, looks)
        ]
    return (
        keys
        + [
            Line2D(
                [],
                [],
                color="#333333",
                marker="o",
                markerfacecolor="white",
                linestyle="",
                label="crosses 0",
            )
        ]
        * crossed
    )


def _heat_map(model: Model, ax: Axes, axes: dict[str, Floats], name: str, values: Floats) -> None:
    (_, x), (second, y) = axes.items()
    across, up = (np.argsort(v)[: np.isfinite(v).sum()] for v in (x, y))
    x, y, values = x[across], y[up], values[np.ix_(across, up)].T
    known = values[np.isfinite(values)]
    crosses = bool(len(known)) and known.min() < 0 < known.max()
    look: dict[str, Any] = {"cmap": "viridis"}
    if crosses:
        look = {"cmap": "RdBu", "norm": matplotlib.colors.CenteredNorm()}
    elif len(known) and known.min() > 0 and known.max() > 300 * known.min():
        look["norm"] = "log"
    mesh = ax.pcolormesh(_edges(x), _edges(y), values, rasterized=True, **look)
    if crosses and min(values.shape) > 1:
        ax.clabel(ax.contour(x, y, values, [0], colors="black", linewidths=1), fmt="%g")
    ax.figure.colorbar(mesh, ax=ax, label=axis_label(model, name))
    ax.set(ylabel=axis_label(model, second), xscale=_scale(x), yscale=_scale(y))


def _edges(values: Floats) -> Floats:
    """The bounds of the cells round these values, halfway on the axis that shows them."""
    is_log = _scale(values) == "log"
    padded = np.pad(np.log(values) if is_log else values, 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.exp(middles) if is_log else middles)
