"""Stationary, absorption and transient solves on plain arrays, all free of subtraction."""
