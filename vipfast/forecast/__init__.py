"""Around a backend: lining up recent readings, intervals and scores."""
