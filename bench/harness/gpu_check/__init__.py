"""The parts of `make gpu-check`: what they are, their work, running them, and their tables."""
