"""Markov models under periodic clocks: matrix exponentials between the instants when they fire."""
