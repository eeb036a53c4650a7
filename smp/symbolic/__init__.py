"""Closed forms as SymPy expressions, by the regenerative point technique.

A *period* is the time from one regeneration point to the next. `system` gives the model symbolic
rates, `periods` integrates over each period, `embedded_chain` builds the embedded Markov chain from
those integrals, and `renewal` solves it. `regenerative` checks every formula against the numeric
engine and arranges the result. Nothing calls `sympy.simplify`, whose running time has no bound.
"""
