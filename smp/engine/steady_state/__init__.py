"""Step 3: steady-state and first passage measures, from the embedded Markov chain."""
