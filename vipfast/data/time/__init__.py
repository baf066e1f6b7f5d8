"""Timestamps, zones, and the regular clock."""
