"""The baked model, its file and the backends that run it."""
