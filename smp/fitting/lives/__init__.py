"""Distributions from a table of lives or of work orders, with no model."""
