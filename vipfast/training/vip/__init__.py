"""The paper's Algorithm 1: masks, replay and the co-optimised loss."""
