"""Step 1: the regeneration points, and the subordinated chain of each period."""
