"""A model of units, reduced to the one model: by counting them, or by listing their states."""
