"""Rare events, by importance splitting with forced transitions. `loop.py` describes the method."""
