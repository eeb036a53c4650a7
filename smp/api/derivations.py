"""`derive` and its result."""

from __future__ import annotations

from smp.api.wrapping import returning
from smp.symbolic import derivation
from smp.symbolic.result import DerivationData


class Derivation(DerivationData):
    __doc__ = DerivationData.__doc__

    def latex(self) -> str:
        """The whole derivation as a LaTeX document, with the transition diagram.

        Returns
        -------
        str
            A complete document that needs only the packages amsmath, geometry and TikZ.

        Examples
        --------
        >>> print(smp.derive(smp.load("minimal-repair")).latex().splitlines()[0])
        \\documentclass[a4paper,10pt]{article}
        """
        from smp.figures.pages.latex import latex_document

        return latex_document(self)


derive = returning(derivation.derive, Derivation)
