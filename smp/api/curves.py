"""`transient` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from smp.api.wrapping import returning
from smp.formats.files import PathLike
from smp.results.over_time import TransientData
from smp.solvers import over_time


class Transient(TransientData):
    __doc__ = TransientData.__doc__

    def plot(self, path: PathLike | None = None, measures: Sequence[str] | None = None) -> Any:
        """Plot the curves, with the steady-state values that they tend to.

        Parameters
        ----------
        path : str or path, optional
            A file to save the figure to, as .svg, .png or .pdf.
        measures : list of str, optional
            Measures whose averages over (0, t] are drawn too.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which a notebook displays.

        Examples
        --------
        >>> figure = smp.transient(smp.load("post-repair"), range(50)).plot("curves.svg")
        """
        from smp.figures.plots.curves import plot_transient

        return plot_transient(self, path, measures)


transient = returning(over_time.transient, Transient)
