"""Fault trees in the Open-PSA Model Exchange Format and the Galileo format, as models of units."""
