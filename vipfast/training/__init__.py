"""From `Readings` to a baked model: selection, pruning, replay and checkpoints."""
