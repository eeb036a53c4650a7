"""The chart of the importances of a system's units."""

from __future__ import annotations

import textwrap

import numpy as np

from smp.figures.style import COLOURS, NotebookFigure, as_plain, styled
from smp.results.systems import IMPORTANCES, ImportanceData

_MOST_UNITS = 20
_NAME_WIDTH = 28  # characters
# The risk reduction worth is left out, since it follows from the criticality.
_PANELS = ("criticality", "fussell_vesely", "birnbaum", "risk_achievement")
_LABEL_ROOM = 0.55  # beside the longest bar, as a fraction of it


def importance_figure(result: ImportanceData) -> NotebookFigure:
    """A panel of bars for each measure of importance, with the most critical unit at the top."""
    units = list(result.importance)[:_MOST_UNITS]
    time = f"{result.time:g} {result.model.time_unit}".strip() if result.time is not None else ""
    heading = f"Importance for {result.measure}" + (f" at t = {time}" if time else "")
    if len(units) < len(result.importance):
        heading += f": the {len(units)} most critical of {len(result.importance):,} units"
    with styled():
        figure = NotebookFigure(figsize=(8, 1.2 + 0.25 * max(len(units), 2)), layout="constrained")
        figure.suptitle(as_plain(textwrap.fill(heading, 100, max_lines=1)), fontsize=12)
        axes = figure.subplots(1, len(_PANELS), sharey=True)
        for ax, key, colour in zip(axes, _PANELS, COLOURS):
            values = np.array([result.importance[unit][key] for unit in units])
            lengths = np.where(np.isfinite(values), values, 0)
            bars = ax.barh(range(len(units)), lengths, color=colour, height=0.65)
            labels = ["undefined" if np.isnan(value) else _short(value) for value in values]
            ax.bar_label(bars, labels, padding=3, fontsize=9)
            low, high = lengths.min(initial=0), lengths.max(initial=0)
            room = _LABEL_ROOM * (high - low) or 1
            ax.set(xlim=(low - room * (low < 0), high + room), xticks=[])
            ax.set_title(IMPORTANCES[key], fontsize=11, loc="left")
            ax.axvline(0, color="#333333", linewidth=0.8)
            ax.tick_params(axis="y", length=0)
            ax.spines[["left", "bottom"]].set_visible(False)
        names = [unit[: _NAME_WIDTH - 3] + "..." if unit[_NAME_WIDTH:] else unit for unit in units]
        axes[0].set_yticks(range(len(units)), list(map(as_plain, names)))
        axes[0].set_ylim(max(len(units), 1) - 0.4, -0.6)
    return figure


def _short(value: float) -> str:
    text = f"{value:,.0f}" if 1e2 <= abs(value) < 1e6 else f"{value:.3g}"
    return text.replace("-", "−").replace("inf", "∞")
