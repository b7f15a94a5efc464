"""Compressors. What `encode` returns is the message itself, and bytes are counted from it."""

import abc
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax import _checks, _hashing, _packing

__all__ = ["Compressor", "identity", "payload_bytes", "quantize", "random_k", "top_k"]


class Compressor(abc.ABC):
    """Subclass this, as a frozen dataclass, to add a compressor.

    Attributes:
        unbiased: Whether decoding gives x on average. LEAD's theory needs it.
    """

    unbiased: bool = False

    @abc.abstractmethod
    def encode(self, key: jax.Array, x: jax.Array) -> Any:
        """One agent's array as a message: a pytree of arrays, whose shapes depend on x's alone."""

    @abc.abstractmethod
    def decode(self, payload: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        """The receiver's estimate of x."""

    @abc.abstractmethod
    def constant(self, size: int) -> float:
        """A number C such that E‖x - Q(x)‖² ≤ C‖x‖² for every x with `size` entries."""

    def _round_trip(self, key: jax.Array, x: jax.Array) -> jax.Array:
        """What the receiver gets. Agents on one device need no packing, so this may skip it."""
        return self.decode(self.encode(key, x), x.shape, x.dtype)

    def _alignment(self) -> int | None:
        """Pieces cut at multiples of this compress as the whole does. None: never cut."""
        return None


def payload_bytes(payload: Any) -> int:
    """The size of a message."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(payload))


def identity() -> Compressor:
    """No compression: the message is the array."""
    return _Identity()


def quantize(bits: int = 2, norm: float = math.inf, block_size: int = 512) -> Compressor:
    """The unbiased p-norm quantizer of Liu et al. (2021, Theorem 3), applied to each block:

        Q(x) = ‖x‖ sign(x) floor(s |x| / ‖x‖ + u) / s,    s = 2^(bits - 1),  u uniform on [0, 1)

    There are 2^bits + 1 levels, so the default takes 2.40 bits a coordinate with its scales.
    A block that holds a NaN or an infinity decodes to NaN.

    Args:
        bits: From 1 to 8.
        norm: The p of the norm: at least 1, or infinity.
        block_size: The entries that share a scale. An array's last block may be shorter.
    """
    _checks.number("norm", norm, 1, math.inf, "[]")
    bits = _checks.integer("bits", bits, 1, 8)
    return _Quantizer(bits, float(norm), _checks.integer("block_size", block_size, 1))


def top_k(fraction: float) -> Compressor:
    """Send this fraction of each array, rounded up: its largest entries and their indices."""
    _checks.number("fraction", fraction, 0, 1, "(]")
    return _TopK(float(fraction))


def random_k(fraction: float, share_seed: bool = True) -> Compressor:
    """Send a random fraction of each array, rounded up, which the receiver scales up.

    With `share_seed` an 8-byte key stands in for the indices.
    """
    _checks.number("fraction", fraction, 0, 1, "(]")
    return _RandomK(float(fraction), share_seed)


@dataclasses.dataclass(frozen=True)
class _Identity(Compressor):
    unbiased = True

    def encode(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.asarray(x)

    def decode(self, payload: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return payload.reshape(shape).astype(dtype)

    def constant(self, size: int) -> float:
        return 0.0

    def _alignment(self) -> int:
        return 1


@dataclasses.dataclass(frozen=True)
class _Quantizer(Compressor):
    bits: int
    norm: float
    block_size: int
    unbiased = True

    @property
    def _top(self) -> int:
        return 2 ** (self.bits - 1)

    def encode(self, key: jax.Array, x: jax.Array) -> dict[str, jax.Array]:
        x = _floating(x)
        levels, scales = self._levels(key, x)
        digits = (levels + self._top).astype(jnp.int32).ravel()[: x.size]
        return {"digits": _packing.pack(digits, 2 * self._top + 1), "scales": _store(scales)}

    def decode(self, payload: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        digits = _packing.unpack(payload["digits"], 2 * self._top + 1, math.prod(shape))
        scales = _load(payload["scales"])
        levels = self._blocks(digits).astype(jnp.int32).astype(scales.dtype) - self._top
        return self._values(levels, scales, shape, dtype)

    def constant(self, size: int) -> float:
        block = max(1, min(size, self.block_size))
        step = block ** max(0.0, 1 / self.norm - 0.5) / self._top  # At most, over ‖x‖₂.
        # An entry's variance is at most step²/4 (Theorem 3), and at most step·|x_i|.
        return min(block * step**2 / 4, math.sqrt(block) * step)

    def _round_trip(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return self._values(*self._levels(key, x), x.shape, x.dtype)

    def _alignment(self) -> int:
        return math.lcm(self.block_size, 8 * _packing.word_layout(2 * self._top + 1)[0])

    def _blocks(self, x: jax.Array) -> jax.Array:
        block = max(1, min(x.size, self.block_size))
        return jnp.pad(x.ravel(), (0, -x.size % block)).reshape(-(-x.size // block), block)

    def _levels(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        blocks = self._blocks(x.astype(jnp.float64 if x.dtype == jnp.float64 else jnp.float32))
        scales = self._scales(jnp.abs(blocks))
        index = jnp.arange(blocks.size, dtype=jnp.uint32).reshape(blocks.shape)
        dither = _hashing.uniform(_hashing.words_of(key), index, blocks.dtype)
        ratios = jnp.abs(blocks) / jnp.where(scales > 0, scales, 1)[:, None]
        levels = jnp.floor(ratios * self._top + dither)
        levels = jnp.where(levels < self._top, levels, self._top)  # The sum can round up.
        return jnp.where(blocks < 0, -levels, levels), scales

    def _scales(self, magnitudes: jax.Array) -> jax.Array:
        peaks = _peaks(magnitudes)
        largest = float(jnp.finfo(peaks.dtype).max) * (1 - 2.0**-30)
        scales = peaks
        if self.norm != math.inf:
            relative = magnitudes / jnp.where(peaks > 0, peaks, 1)[:, None]  # Cannot overflow.
            scales = peaks * (relative**self.norm).sum(axis=1) ** (1 / self.norm)
        return _load(_store(jnp.where(jnp.isinf(peaks), jnp.nan, jnp.minimum(scales, largest))))

    def _values(
        self, levels: jax.Array, scales: jax.Array, shape: tuple[int, ...], dtype: Any
    ) -> jax.Array:
        values = (levels * (1 / self._top) * scales[:, None]).ravel()[: math.prod(shape)]
        if jnp.dtype(dtype).itemsize < 4:  # A p-norm can pass the range of a half.
            values = jnp.clip(values, float(jnp.finfo(dtype).min), float(jnp.finfo(dtype).max))
        return values.reshape(shape).astype(dtype)


def _peaks(magnitudes: jax.Array) -> jax.Array:
    """Each row's largest entry. Some backends' max drops a NaN, so it travels as an infinity."""
    # A CPU reduces only what is in memory, so first shrink the rows by entrywise maxima.
    # Floats without a sign are ordered as their bits are, with NaN above infinity.
    bits = magnitudes.view(f"int{8 * magnitudes.dtype.itemsize}")
    parts = jnp.split(bits, math.gcd(bits.shape[1], 8), axis=1)
    shrunk = functools.reduce(jnp.maximum, parts).view(magnitudes.dtype)
    return jnp.where(jnp.isnan(shrunk), jnp.inf, shrunk).max(axis=1)


def _store(scales: jax.Array) -> jax.Array:
    """A float64 scale travels as its top 48 bits, rounded up: the whole range in 6 bytes."""
    if scales.dtype != jnp.float64:
        return scales
    top = (jax.lax.bitcast_convert_type(scales, jnp.uint64) + np.uint64(0xFFFF)) >> 16
    return jnp.stack([(top >> shift).astype(jnp.uint16) for shift in (0, 16, 32)], axis=1)


def _load(stored: jax.Array) -> jax.Array:
    if stored.dtype != jnp.uint16:
        return stored
    low, middle, high = stored.astype(jnp.uint64).T
    return jax.lax.bitcast_convert_type(low << 16 | middle << 32 | high << 48, jnp.float64)


@dataclasses.dataclass(frozen=True)
class _Sparsifier(Compressor):
    fraction: float

    def _kept(self, size: int) -> int:
        return min(size, max(1, math.ceil(self.fraction * size - 1e-9)))

    def _values(self, x: jax.Array, indices: jax.Array) -> jax.Array:
        """A NaN among the dropped entries must not vanish."""
        return jnp.where(jnp.isfinite(x).all(), x.ravel()[indices], jnp.nan)

    def _indices(self, payload: Any, size: int) -> jax.Array:
        return _packing.unpack(payload["indices"], max(size, 2), self._kept(size))


@dataclasses.dataclass(frozen=True)
class _TopK(_Sparsifier):
    def encode(self, key: jax.Array, x: jax.Array) -> dict[str, jax.Array]:
        x = _floating(x)
        indices = jax.lax.top_k(jnp.abs(x).ravel(), self._kept(x.size))[1]
        return {
            "values": self._values(x, indices),
            "indices": _packing.pack(indices, max(x.size, 2)),
        }

    def decode(self, payload: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return _scatter(payload["values"], self._indices(payload, math.prod(shape)), shape, dtype)

    def constant(self, size: int) -> float:
        return 1 - self._kept(size) / size if size else 0.0


@dataclasses.dataclass(frozen=True)
class _RandomK(_Sparsifier):
    share_seed: bool
    unbiased = True

    def encode(self, key: jax.Array, x: jax.Array) -> dict[str, jax.Array]:
        x, words = _floating(x), _hashing.words_of(key)
        indices = self._draw(words, x.size)
        if self.share_seed:
            return {"values": self._values(x, indices), "key": words}
        return {
            "values": self._values(x, indices),
            "indices": _packing.pack(indices, max(x.size, 2)),
        }

    def decode(self, payload: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        size = math.prod(shape)
        if self.share_seed:
            indices = self._draw(payload["key"], size)
        else:
            indices = self._indices(payload, size)
        return _scatter(payload["values"] * (1 + self.constant(size)), indices, shape, dtype)

    def constant(self, size: int) -> float:
        return size / self._kept(size) - 1 if size else 0.0

    def _draw(self, words: jax.Array, size: int) -> jax.Array:
        return jnp.argsort(_hashing.bits(words, jnp.arange(size)))[: self._kept(size)]


def _scatter(values: jax.Array, at: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return jnp.zeros(math.prod(shape), dtype).at[at].set(values.astype(dtype)).reshape(shape)


def _floating(x: jax.Array) -> jax.Array:
    x = jnp.asarray(x)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        raise TypeError(f"Only real floats can be compressed, got {x.dtype}. Cast the array.")
    return x
