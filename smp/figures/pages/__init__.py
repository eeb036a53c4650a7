"""Whole documents: the HTML report, and a derivation in LaTeX."""
