"""Step 4: measures at given times, from the Markov renewal equation."""
