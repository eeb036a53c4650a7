"""Rare events, by splitting with forced transitions. `loop.py` describes the method."""
