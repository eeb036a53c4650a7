"""Closed forms, from the engine's regeneration structure. Nothing here calls `simplify`."""
