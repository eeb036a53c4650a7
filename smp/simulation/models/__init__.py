"""Simulation models: each form of model as tables for the event loop, and how to read a tally."""
