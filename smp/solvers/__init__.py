"""The front doors: each chooses the exact engine or the simulator, and names its choice."""
