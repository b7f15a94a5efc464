"""Ordinary models on public tables whose rows come from real centres."""
