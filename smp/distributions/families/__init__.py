"""The distributions that a model may name: one class in one file, named alike.

`inverse_gaussian.py` holds `InverseGaussian`, which is then `inverse_gaussian(...)` in a model and
`smp.InverseGaussian` in Python. The class gives its `forms` of arguments with their domains, and
its formulas, written to keep their digits far into the tails. `lomax.py` is the shortest example.
"""
