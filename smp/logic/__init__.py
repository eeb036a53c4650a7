"""Decision diagrams for structure functions of independent variables, and their minimal cut sets.

Gates of a formula and edges of a diagram are numbered alike: twice the number of a node, plus one
for its negation (Brace, Rudell and Bryant 1990). Node 0 is the constant false. Every probability
is a sum of products, so a tiny one keeps its relative accuracy.
"""
