"""Transition diagrams: what to show, where to put it, and how to write it out."""
