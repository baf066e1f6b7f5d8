"""From files to `Readings`. `read` takes a survey, and `feed` takes data for a fitted model."""
