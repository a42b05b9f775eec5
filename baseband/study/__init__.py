"""The engine of all studies: a grid of points, steps, tallies, checkpoints and workers."""
