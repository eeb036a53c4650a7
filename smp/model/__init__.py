"""The model: its graph or rules, expressions, validation, and its form as arrays."""
