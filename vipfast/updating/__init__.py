"""Learning from the record since the survey."""
