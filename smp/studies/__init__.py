"""Studies: many solves of one model, to sweep, optimise, find thresholds and rank parameters."""
