"""Studies: many solves of one model, to sweep, optimise, find cut-offs and rank parameters."""
