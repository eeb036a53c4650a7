"""Step 1: where the process regenerates, and the chain subordinated to each period."""
