"""A model and its values as arrays: states explored, arrows opened and numbers bound."""
