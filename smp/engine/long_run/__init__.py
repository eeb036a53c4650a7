"""The embedded Markov chain, as it is reported to the user."""
