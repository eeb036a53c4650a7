"""Plots of curves over time, and of sensitivities."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from smp.errors import ModelError, nearest
from smp.figures.style import COLOURS, Sheet, as_plain, axis_name, save_figure, styled
from smp.formats.files import PathLike
from smp.results.over_time import Transient
from smp.results.studies import Sensitivity

_MOST_BARS = 25
_WIDE_SPAN = 1000  # the ratio of last time to first, above which the axis is logarithmic


def panels(count: int, heading: str, legend_room: float = 0.0) -> tuple[Sheet, list[Any]]:
    columns = min(count, 3 if count in (3, 5, 6) else 2)
    rows = math.ceil(count / columns)
    width = (5.4 if count == 1 else 4.3 * columns) + legend_room
    figure = Sheet(figsize=(width, 3.3 * rows + 0.3), layout="constrained")
    figure.suptitle("\n".join(textwrap.wrap(as_plain(heading), int(12 * width))[:2]), fontsize=12)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def plot_transient(
    result: Transient, path: PathLike | None, measures: Sequence[str] | None
) -> Sheet:
    for name in measures or ():
        if name not in result.measures:
            raise ModelError(f"the model has no measure '{name}'; {nearest(name, result.measures)}")
    names = list(result.model.measures)[-2:] if measures is None else measures
    names = [name for name in names if measures or np.ptp(np.nan_to_num(result.measures[name])) > 0]
    errors, steady = result.errors, result.long_run
    plots = [
        (
            "availability $A(t)$",
            [(result.availability, errors["availability"], None)],
            steady["availability"],
        ),
        ("reliability $R(t)$", [(result.reliability, errors["reliability"], None)], math.nan),
        *(
            (
                f"{axis_name(n)}, mean over $(0, t]$",
                [(result.measures[n], errors["measures"][n], None)],
                steady[n],
            )
            for n in names
        ),
    ]
    if result.up_period_survival is not None and result.down_period_survival is not None:
        curves = [
            (
                getattr(result, f"{side}_period_survival"),
                errors[f"{side}_period_survival"],
                f"{side} period",
            )
            for side in ("up", "down")
        ]
        plots.append(("P(period $> t$)", curves, math.nan))  # type: ignore[arg-type]
    order = np.argsort(result.times)
    times, unit = (
        result.times[order],
        f" ({as_plain(result.model.time_unit)})" * bool(result.model.time_unit),
    )
    with styled():
        figure, axes = panels(len(plots), result.model.name)
        for ax, (name, lines, level) in zip(axes, plots):
            for colour, (values, error, label) in zip(COLOURS, lines):
                ax.plot(
                    times,
                    values[order],
                    color=colour,
                    label=label,
                    marker="o" * (len(times) < 25),
                    markersize=3.5,
                )
                if result.method == "simulation":
                    ax.fill_between(
                        times,
                        (values - error)[order],
                        (values + error)[order],
                        color=colour,
                        alpha=0.2,
                        linewidth=0,
                    )
            if math.isfinite(level):
                ax.axhline(
                    level,
                    color="#555555",
                    linestyle="--",
                    linewidth=1,
                    label=f"long run: {level:.6g}",
                )
            if ax.get_legend_handles_labels()[0]:
                # Above the frame, since a sawtooth leaves no free corner.
                ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
            ax.set(
                xlabel=f"$t${unit}",
                ylabel=name,
                xscale="log" if times[-1] > _WIDE_SPAN * times[0] > 0 else "linear",
            )
            ax.grid(True)
    save_figure(figure, path)
    return figure


def plot_tornado(result: Sensitivity, path: PathLike | None) -> Sheet:
    relative = any(map(math.isfinite, result.elasticities.values()))
    sizes = result.elasticities if relative else result.derivatives
    bars = [(name, size) for name, size in sizes.items() if math.isfinite(size)][:_MOST_BARS][::-1]
    with styled():
        figure = Sheet(figsize=(6.2, 1.2 + 0.27 * max(len(bars), 2)), layout="constrained")
        ax = figure.add_subplot()
        lengths = [size for _, size in bars]
        drawn = ax.barh(
            range(len(bars)), lengths, color=[COLOURS[size < 0] for size in lengths], height=0.65
        )
        ax.bar_label(
            drawn, [f"{size:.3g}".replace("-", "−") for size in lengths], padding=3, fontsize=9
        )
        ax.set_yticks(range(len(bars)), [axis_name(name) for name, _ in bars])
        ax.axvline(0, color="#333333", linewidth=0.8)
        reach = 1.25 * max(map(abs, lengths), default=0) or 1
        measure = axis_name(result.measure)
        ax.set(
            xlim=(-reach, reach),
            xlabel=f"elasticity: % change in {measure} for a 1% rise"
            if relative
            else f"derivative of {measure}",
        )
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
    save_figure(figure, path)
    return figure
