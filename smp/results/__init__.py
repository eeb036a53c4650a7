"""What the solvers return, and how each result shows itself."""
