"""Random numbers from a counter hash, several times cheaper than `jax.random.uniform`.

A stream is named by a pair of uint32 words. Its i-th number depends on the words and on i alone,
so any part of a stream can be made anywhere. The numbers are not fit for cryptography.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN = np.uint32(0x9E3779B9)
_STRIDES = np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32)


def _avalanche(x: jax.Array) -> jax.Array:
    # The constants of Chris Wellons's lowbias32.
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def _word(value: Any) -> jax.Array:
    return jnp.asarray(np.uint32(value) if isinstance(value, int) else value).astype(jnp.uint32)


def words_of(key: jax.Array) -> jax.Array:
    """The two words of a JAX key, typed or raw."""
    if jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if np.ndim(key) != 1 or len(key) < 2 or key.dtype != jnp.uint32:
        raise ValueError("Expected one JAX key. Make it with jax.random.key(0).")
    return jnp.asarray(key)[:2]


def as_key(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def from_seed(seed: Any, purpose: int) -> jax.Array:
    return derive(jnp.array([0x243F6A88, 0x13198A2E], jnp.uint32), seed, purpose)


def derive(words: jax.Array, *labels: Any) -> jax.Array:
    """The words of an independent stream for each choice of labels, which broadcast."""
    # Each word is hashed alone. Slicing and stacking them can take XLA minutes to compile.
    for label in labels:
        pair = (_word(label)[..., None] + np.uint32(1)) * _like(_STRIDES, _word(label)[..., None])
        words = _avalanche(jnp.add(*jnp.broadcast_arrays(words, pair)))
    return words


def skip(words: jax.Array, count: Any) -> jax.Array:
    """The same stream, starting `count` numbers later."""
    return words + _word(count) * _like(np.array([_GOLDEN, 0], np.uint32), words)


def _like(pair: np.ndarray, words: jax.Array) -> np.ndarray:
    return pair.reshape((1,) * (words.ndim - 1) + (2,))


def bits(words: jax.Array, index: jax.Array) -> jax.Array:
    x = _word(index) * _GOLDEN + words[0]
    x = (x ^ (x >> 16)) * np.uint32(0x21F0AAAD)
    return _avalanche(x ^ words[1])


def uniform(words: jax.Array, index: jax.Array, dtype: Any = jnp.float32) -> jax.Array:
    """Multiples of 2^-24 in [0, 1)."""
    return (bits(words, index) >> 8).astype(jnp.int32).astype(dtype) * 2.0**-24
