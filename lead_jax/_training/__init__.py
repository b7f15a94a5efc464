"""Whole training steps and runs: gradients, compression, mixing and the update."""
