"""Send a few entries."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from lead_jax._utils import checks, hashing
from lead_jax.base import Compressor, Shape
from lead_jax.compression import _packing
from lead_jax.compression._packing import Fields, floating

_CHUNK = 4096


def top_k(fraction: float) -> Compressor:
    """Send this fraction of each array, rounded up: its largest entries and their indices.

    Args:
        fraction: The share of the entries, in (0, 1].

    Returns:
        A biased compressor.

    Examples:
        >>> message = lead_jax.compression.top_k(0.01).encode(jax.random.key(0), jnp.ones(5120))
        >>> lead_jax.compression.payload_bytes(message)
        308
    """
    checks.number("fraction", fraction, 0, 1, "(]")
    return _TopK(float(fraction))


def random_k(fraction: float, share_seed: bool = True) -> Compressor:
    """Send a random fraction of each array, rounded up, which the receiver scales up.

    Args:
        fraction: The share of the entries, in (0, 1].
        share_seed: Send the key, and not the indices.

    Returns:
        An unbiased compressor.

    Examples:
        >>> message = lead_jax.compression.random_k(0.01).encode(jax.random.key(0), jnp.ones(5120))
        >>> lead_jax.compression.payload_bytes(message)
        216
    """
    checks.number("fraction", fraction, 0, 1, "(]")
    return _RandomK(float(fraction), share_seed)


@dataclasses.dataclass(frozen=True)
class _Sparsifier(Compressor[Fields]):
    fraction: float

    def _kept(self, size: int) -> int:
        return min(size, max(1, math.ceil(self.fraction * size - 1e-9)))

    def _values(self, x: jax.Array, indices: jax.Array) -> jax.Array:
        """A NaN among the dropped entries must not vanish."""
        return jnp.where(jnp.isfinite(x).all(), x.ravel()[indices], jnp.nan)

    def _indices(self, payload: Fields, size: int) -> jax.Array:
        return _packing.unpack(payload["indices"], max(size, 2), self._kept(size))


@dataclasses.dataclass(frozen=True)
class _TopK(_Sparsifier):
    def encode(self, key: jax.Array, x: jax.Array) -> Fields:
        x = floating(x)
        indices = jax.lax.top_k(jnp.abs(x).ravel(), self._kept(x.size))[1]
        return {
            "values": self._values(x, indices),
            "indices": _packing.pack(indices, max(x.size, 2)),
        }

    def decode(self, payload: Fields, shape: Shape, dtype: DTypeLike) -> jax.Array:
        return _scatter(payload["values"], self._indices(payload, math.prod(shape)), shape, dtype)

    def constant(self, size: int) -> float:
        return 1 - self._kept(size) / size if size else 0.0


@dataclasses.dataclass(frozen=True)
class _RandomK(_Sparsifier):
    share_seed: bool
    unbiased = True

    def encode(self, key: jax.Array, x: jax.Array) -> Fields:
        x, words = floating(x), hashing.words_of(key)
        indices = self._draw(words, x.size)
        if self.share_seed:
            return {"values": self._values(x, indices), "key": words}
        return {
            "values": self._values(x, indices),
            "indices": _packing.pack(indices, max(x.size, 2)),
        }

    def decode(self, payload: Fields, shape: Shape, dtype: DTypeLike) -> jax.Array:
        size = math.prod(shape)
        if self.share_seed:
            indices = self._draw(payload["key"], size)
        else:
            indices = self._indices(payload, size)
        return _scatter(payload["values"] * (1 + self.constant(size)), indices, shape, dtype)

    def constant(self, size: int) -> float:
        return size / self._kept(size) - 1 if size else 0.0

    def _draw(self, words: jax.Array, size: int) -> jax.Array:
        return jnp.argsort(hashing.bits(words, jnp.arange(size)))[: self._kept(size)]


@dataclasses.dataclass(frozen=True)
class ChunkedTopK(_Sparsifier):
    """SparseLoCo's messages: the largest entries of each chunk, as one of four values.

    The four are the means of the bins into which the kept entries fall, by sign and by size.
    """

    def encode(self, key: jax.Array, x: jax.Array) -> Fields:
        chunk = min(x.size, _CHUNK)
        chunks = jnp.pad(x.ravel(), (0, -x.size % chunk)).reshape(-1, chunk)
        indices = jax.lax.top_k(jnp.abs(chunks), self._kept(chunk))[1]
        values = jnp.take_along_axis(chunks, indices, axis=1).ravel()
        bins = 2 * (values < 0) + (jnp.abs(values) > jnp.abs(values).mean())
        members = jax.nn.one_hot(bins, 4, dtype=x.dtype)
        means = (values[:, None] * members).sum(axis=0) / jnp.maximum(members.sum(axis=0), 1)
        return {
            "means": jnp.where(jnp.isfinite(x).all(), means, jnp.nan),
            "entries": _packing.pack(4 * indices.ravel() + bins, 4 * chunk),
        }

    def decode(self, payload: Fields, shape: Shape, dtype: DTypeLike) -> jax.Array:
        chunk = min(size := math.prod(shape), _CHUNK)
        chunks, kept = -(-size // chunk), self._kept(chunk)
        entries = _packing.unpack(payload["entries"], 4 * chunk, chunks * kept).astype(jnp.int32)
        at = entries // 4 + chunk * (jnp.arange(chunks * kept) // kept)
        padded = _scatter(payload["means"][entries % 4], at, (chunks * chunk,), dtype)
        return padded[:size].reshape(shape)

    def constant(self, size: int) -> float:
        return 1.0


def _scatter(values: jax.Array, at: jax.Array, shape: Shape, dtype: DTypeLike) -> jax.Array:
    return jnp.zeros(math.prod(shape), dtype).at[at].set(values.astype(dtype)).reshape(shape)
