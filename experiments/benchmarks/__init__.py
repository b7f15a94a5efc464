"""The sections of `python -m experiments.benchmark`."""
