"""Diagrams, curves and the report."""
