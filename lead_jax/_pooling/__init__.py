"""Pools: the only way in which a site learns anything about the rows of the others."""
