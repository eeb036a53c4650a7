"""`fit` and its result."""

from __future__ import annotations

from typing import Any

from smp.api.wrapping import returning
from smp.fitting import fitting
from smp.formats.files import PathLike
from smp.results.fit import FitData


class Fit(FitData):
    __doc__ = FitData.__doc__

    def plot(self, path: PathLike | None = None) -> Any:
        """Plot each fitted distribution over the log's own estimate of it.

        Parameters
        ----------
        path : str or path, optional
            A file to save the figure to, as .svg, .png or .pdf.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which a notebook displays.

        Examples
        --------
        >>> model = smp.load("post-repair")
        >>> log = smp.simulate_log(model, units=20, until=500)
        >>> figure = smp.fit(model, log, "lambda").plot("fit.svg")
        """
        from smp.figures.plots.fits import plot_fit

        return plot_fit(self, path)


fit = returning(fitting.fit, Fit)
