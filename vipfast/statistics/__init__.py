"""What a survey says without a network: the profile, links and intervals."""
