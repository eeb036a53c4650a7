"""The sawtooth of a safety function over the SIL bands, and the losses of a plant."""

from __future__ import annotations

import math

import numpy as np

from smp.arrays import Floats
from smp.figures.style import COLOURS, NotebookFigure, as_plain, styled, with_unit
from smp.studies.production import CAUSES, Losses

_BAND_SHADES = "#fbe9dc", "#fdf5d9", "#e6f3ea", "#dcebf5"  # of SIL 1 to SIL 4
_DECADES_BELOW = 1.5  # of the average, down to which the sawtooth is shown


def sawtooth_figure(times: Floats, values: Floats, average: float, unit: str) -> NotebookFigure:
    """The probability of failure on demand over time, on a logarithmic scale."""
    bottom = 10.0 ** min(math.floor(math.log10(average) - _DECADES_BELOW), -3)
    top = 10.0 ** math.ceil(math.log10(max(values.max(), average) * 1.2))
    with styled():
        figure = NotebookFigure(figsize=(7, 3.6), layout="constrained")
        ax = figure.subplots()
        for level, shade in enumerate(_BAND_SHADES, 1):
            low, high = 10.0 ** -(level + 1), 10.0**-level
            if low < top and high > bottom:
                ax.axhspan(low, high, color=shade, linewidth=0)
                place = ax.get_yaxis_transform()
                ax.text(1.01, math.sqrt(low * high), f"SIL {level}", transform=place, va="center")
        ax.plot(times, np.maximum(values, bottom / 10), color=COLOURS[0], label="PFD(t)")
        ax.axhline(average, color=COLOURS[1], linestyle="--", linewidth=1.2, label="PFDavg")
        ax.set(
            yscale="log", xlim=(0, times[-1]), ylim=(bottom, top), xlabel=with_unit("time", unit)
        )
        ax.set_ylabel("probability of failure on demand")
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure


def losses_figure(losses: Losses) -> NotebookFigure:
    """A bar for each kind of unit, divided by cause, with the greatest loss at the top."""
    units = list(losses.by_unit)
    with styled():
        figure = NotebookFigure(figsize=(7, 1.3 + 0.35 * len(units)), layout="constrained")
        ax, left = figure.subplots(), np.zeros(len(units))
        for cause, colour in zip(CAUSES, COLOURS):
            if cause in losses.by_cause:
                lengths = 100 * np.array([losses.parts.get((u, cause), (0,))[0] for u in units])
                ax.barh(range(len(units)), lengths, 0.65, left, color=colour, label=cause)
                left = left + lengths
        ax.set_yticks(range(len(units)), list(map(as_plain, units)))
        ax.set(ylim=(len(units) - 0.4, -0.6), xlabel="lost production (% of full production)")
        ax.tick_params(axis="y", length=0)
        figure.legend(loc="outside upper center", ncols=len(CAUSES))
    return figure
