"""Decomposition: each independent group is solved alone, and decision diagrams combine them."""
