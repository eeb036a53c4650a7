"""The distributions that a model may name: one class in one file.

The class in `inverse_gaussian.py` is `inverse_gaussian(...)` in a model. It lists its `forms` of
arguments with their domains, and gives its formulas, written to keep their precision far into the
tails. `lomax.py` is the shortest example. The class that users call is in `distributions.classes`.
"""
