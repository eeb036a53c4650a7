"""The public classes that draw or convert themselves, and the functions that return them.

Each class adds methods to one that holds only data, so the lower layers never import upwards. The
methods import what they need when they are called, so that a solve does not load matplotlib.
"""
