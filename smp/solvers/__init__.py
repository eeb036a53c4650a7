"""The front doors: each chooses between the exact engine and the simulator, and names its
choice.
"""
