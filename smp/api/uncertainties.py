"""`uncertainty` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from smp.api.wrapping import returning
from smp.formats.files import PathLike
from smp.results.uncertainty import UncertaintyData
from smp.studies import uncertainties


class Uncertainty(UncertaintyData):
    __doc__ = UncertaintyData.__doc__

    def plot(
        self, path: PathLike | None = None, measures: Sequence[str] | str | None = None
    ) -> Any:
        """Plot each measure's histogram beside the shares of its variance.

        Parameters
        ----------
        path : str or path, optional
            A file to save the figure to, as .svg, .png or .pdf.
        measures : str or list of str, optional
            The measures to draw. By default a few main ones are drawn.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which a notebook displays.

        Examples
        --------
        >>> model = smp.load("post-repair")
        >>> model.add_uncertain("lambda", "lognormal(mean=0.1, sd=0.02)")
        >>> figure = smp.uncertainty(model, draws=64).plot("spread.svg", "mtsf")
        """
        from smp.figures.plots.uncertainty import plot_uncertainty

        return plot_uncertainty(self, path, [measures] if isinstance(measures, str) else measures)


uncertainty = returning(uncertainties.uncertainty, Uncertainty)
