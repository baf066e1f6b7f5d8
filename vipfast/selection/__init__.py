"""Which places get a sensor, and the rules that a placement obeys."""
