"""A model's parameters from a log, by maximum likelihood.

A *stay* lies between two rows of a unit. A *move* is the transitions that may have ended it. A
*run* is the stays through which a clock keeps its age. A *term* is one factor of the likelihood.
"""
