"""Runs an update rule on any pytree and any placement. Nothing here is public."""
