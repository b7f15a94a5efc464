"""Divide data among agents."""

from lead_jax.data._shares import Shares, shares, split

__all__ = ["Shares", "shares", "split"]
