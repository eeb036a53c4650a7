"""The expression language of model files: its grammar and its evaluation."""
