"""Exact byte counts without 64-bit integers.

An agent's count is two words. The first has bits 16 to 47. The second has bits 0 to 15, and above
them bits 48 to 63.
"""

import jax
import jax.numpy as jnp
import numpy as np


def add_bytes(sent: jax.Array, messages: jax.Array, size: int) -> jax.Array:
    """Add, for each agent, its number of messages times their size."""
    messages, limbs = messages.astype(jnp.uint32), _limbs(sent)
    for i, factor in enumerate((messages & 0xFFFF, messages >> 16)):
        for j in range(4 - i):
            product = factor * np.uint32(size >> 16 * j & 0xFFFF)
            limbs[i + j] += product & 0xFFFF
            if i + j < 3:
                limbs[i + j + 1] += product >> 16
    return _words(limbs)


def add_counts(first: jax.Array, second: jax.Array) -> jax.Array:
    return _words([a + b for a, b in zip(_limbs(first), _limbs(second), strict=True)])


def as_count(size: int) -> np.ndarray:
    return np.array([size >> 16 & 0xFFFFFFFF, size & 0xFFFF | size >> 48 << 16], np.uint32)


def digits(sent: jax.Array) -> jax.Array:
    """The sum over agents, as eight digits of base 256 that do not overflow."""
    parts = (part for limb in _limbs(sent) for part in (limb & 255, limb >> 8))
    return jnp.stack([part.sum(dtype=jnp.uint32) for part in parts])


def as_floats(sent: jax.Array) -> jax.Array:
    """Each agent's count. It is rounded where a float has too few digits."""
    return jnp.asarray(sum(limb.astype(float) * 65536.0**i for i, limb in enumerate(_limbs(sent))))


def join_digits(sums: jax.Array | np.ndarray) -> np.ndarray:
    return np.asarray(sums).astype(np.int64) @ 256 ** np.arange(8, dtype=np.int64)


def _limbs(sent: jax.Array) -> list[jax.Array]:
    middle, ends = sent[..., 0], sent[..., 1]
    return [ends & 0xFFFF, middle & 0xFFFF, middle >> 16, ends >> 16]


def _words(limbs: list[jax.Array]) -> jax.Array:
    for i in range(3):
        limbs[i + 1] += limbs[i] >> 16
        limbs[i] &= 0xFFFF
    return jnp.stack([limbs[1] | limbs[2] << 16, limbs[0] | limbs[3] << 16], axis=-1)
