"""Where the locations are, and which are linked."""
