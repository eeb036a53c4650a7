"""What is simulated: each form of a model as tables for its walk, and how to read its tallies."""
