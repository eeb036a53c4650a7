"""Step 4: transient measures, from the Markov renewal equation."""
