"""`Importance` and `importance`."""

from __future__ import annotations

from typing import Any

from smp.api.wrapping import returning
from smp.formats.files import PathLike
from smp.results.systems import ImportanceData
from smp.studies import importance as study


class Importance(ImportanceData):
    __doc__ = ImportanceData.__doc__

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the importances of the most critical units as bars.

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
        >>> figure = smp.importance(smp.load("cooling-system")).plot("importance.svg")
        """
        from smp.figures.plots.importance import importance_figure
        from smp.figures.style import save_figure

        return save_figure(importance_figure(self), path)


importance = returning(study.importance, Importance)
