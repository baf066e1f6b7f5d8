"""`vipfast serve`: one model over HTTP. Only `server` and what it imports need the serve extra."""
