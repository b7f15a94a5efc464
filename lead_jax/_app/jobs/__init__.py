"""From the flags of `run` to a trained model. The commands and the studies share it."""
