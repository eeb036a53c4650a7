"""Distributions of clock lengths: survival, density, atoms, mean, stages and sampling."""
