"""What a survey says without a network: the profile, links, sensor health and intervals."""
