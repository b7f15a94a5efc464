"""The commands, and the problems and figures that they share."""
