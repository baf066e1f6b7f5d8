"""What takes gradients: the loop, its batches and checkpoints, and the bake."""
