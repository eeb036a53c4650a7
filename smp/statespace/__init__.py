"""A model and its values as arrays: states explored, transitions opened and numbers bound."""
