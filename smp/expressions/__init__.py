"""The little language of a model: its grammar and its values. It knows no model."""
