"""The names of the ways to choose sensors. Apart, so that the command line need not load torch."""

METHODS = ("vip", "greedy", "max-value", "max-degree", "grid", "genetic", "random")
