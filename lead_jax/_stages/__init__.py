"""A rule, traced once and cut at its messages into stages."""
