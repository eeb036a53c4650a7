"""The event simulator. It shares the model with the engine, and none of its mathematics.

Every experiment is split into a fixed number of independent *groups*, each with its own seed.
IntervalReliability come from the spread between groups, so the number of workers changes nothing.
"""
