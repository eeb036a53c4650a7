"""Compiled steps of a trajectory, through listed states, rules or units, behind one interface."""
