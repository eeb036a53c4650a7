"""A model's parameters from a log, by maximum likelihood.

A *sojourn* is the time between two rows of a unit. Its *causes* are the transitions that may have
ended it. There are several when the log masks the cause, and none when the sojourn is censored or
its last row only changes a covariate. A *risk interval* is a sequence of sojourns through which a
clock keeps its age and its distribution.

A `subset` is an array of sojourn numbers, and an `index` is the number of a transition or of a
parameter. A `point` holds the estimated parameters on their transformed, unbounded scales.
"""
