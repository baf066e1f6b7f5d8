"""Which places may get a sensor, and the ways to choose them other than VIP's own."""
