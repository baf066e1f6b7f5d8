"""Timestamps, zones, the regular clock, and its split into training and test rows."""
