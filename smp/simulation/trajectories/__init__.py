"""Compiled steps through a listed graph, through rules and through units, behind one interface."""
