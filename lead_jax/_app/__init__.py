"""The commands, and the figures that they draw."""
