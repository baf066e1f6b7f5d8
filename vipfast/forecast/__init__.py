"""From recent readings to a table of forecasts, and its scores."""
