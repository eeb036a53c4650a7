"""Plots of curves, sweeps and sensitivities."""
