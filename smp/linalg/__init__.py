"""Numerical methods for Markov chains on plain arrays: stationary, absorbing and transient.

Wherever possible they add only positive terms, so a tiny probability keeps its relative accuracy.
Three names recur. `moves` holds the rates between states, with no diagonal. `exits` holds each
state's rate of absorption. `into` is the transpose of `moves`: row i holds the rates into state i.
"""
