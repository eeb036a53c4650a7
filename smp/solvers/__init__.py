"""The methods behind one interface, and the functions that choose among them."""
