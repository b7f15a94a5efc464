"""Differential privacy for each row. docs/privacy.md derives the guarantee."""
