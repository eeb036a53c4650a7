"""Step 3: long-run measures and first passage, from the embedded chain."""
