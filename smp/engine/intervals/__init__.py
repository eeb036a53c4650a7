"""Step 5: interval reliability, and the distributions of up and down periods.

Both need the probability of a *stay*: that the process remains in a set of states for a given
length of time. A stay may begin between two regenerations.
"""
