"""The PRISM language: Markov chains in continuous or discrete time, read as rules and written."""
