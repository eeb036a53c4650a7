"""`fit`, `lifetimes` and their results."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from smp.api.models import Model
from smp.api.wrapping import made_public, returning
from smp.fitting import fitting
from smp.fitting.lives import lifetimes as lives
from smp.formats.files import PathLike
from smp.results.fit import FitData
from smp.results.lifetimes import LifetimesData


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


class Lifetimes(LifetimesData):
    __doc__ = LifetimesData.__doc__

    @cached_property
    def fitted_model(self) -> Model:
        """An age-replacement model with the best distribution, and its uncertainty.

        Its ``planned_cost`` and ``failure_cost`` are placeholders, and ``age`` is the decision.
        """
        return made_public(self._model(), Model)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw a probability plot, and the fits over the Kaplan-Meier or Turnbull estimate.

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
        >>> figure = smp.lifetimes([410, 650, 820, 900], [1, 1, 1, 0]).plot("lives.svg")
        """
        from smp.figures.plots.lifetimes import plot_lifetimes

        return plot_lifetimes(self, path)


fit = returning(fitting.fit, Fit)
lifetimes = returning(lives.lifetimes, Lifetimes)
