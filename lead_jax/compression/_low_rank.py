"""Low-rank messages, after PowerGossip (Vogels, Karimireddy and Jaggi, 2020)."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from lead_jax._utils import checks, hashing
from lead_jax.base import Compressor, LinkCompressor, PyTree, Shape
from lead_jax.compression._quantize import quantize

Factors = tuple[jax.Array, jax.Array]

_LEAST_LAG = 4.0
_NUDGE = 0.05


def low_rank(rank: int, others: Compressor | None = None) -> Compressor:
    """Send each matrix's products with two thin bases, which each link keeps at both ends.

    From the two messages, both ends get the part of their difference that lies in those bases.
    The same products are a step of the power method, so the bases turn to where the ends differ
    most. A matrix of m × n takes rank · (m + n) floats. A leaf of more axes is a matrix of its last
    axis by the rest.

    Args:
        rank: The vectors in each basis.
        others: For vectors, and for matrices too small to gain. By default `quantize()`.

    Returns:
        A compressor.

    Examples:
        >>> tx = lead_jax.lead(0.1, lead_jax.topology.ring(4), lead_jax.compression.low_rank(1))
        >>> x = {"w": jnp.ones((4, 100, 50)), "b": jnp.ones((4, 50))}
        >>> state = tx.init(x)
        >>> lead_jax.bytes_sent(tx.update(x, state, x)[1]) - lead_jax.bytes_sent(state)
        5000
    """
    return LowRank(checks.integer("rank", rank, 1), quantize() if others is None else others)


@dataclasses.dataclass(frozen=True)
class LowRank(LinkCompressor[Factors]):
    rank: int
    others: Compressor

    def for_leaves(self, model: PyTree) -> list[Compressor]:
        def gains(shape: Shape) -> bool:
            return len(shape) > 1 and self.rank * sum(_sides(shape)) < math.prod(shape)

        pairs = zip(jax.tree.leaves(model), self.others.for_leaves(model), strict=True)
        return [self if gains(leaf.shape) else other for leaf, other in pairs]

    def lag(self, shape: Shape) -> float:
        return max(_LEAST_LAG, min(_sides(shape)) / self.rank / 4)

    def start(self, key: jax.Array, shape: Shape, dtype: DTypeLike) -> jax.Array:
        return _joined(*self._random(key, shape, dtype))

    def project(self, state: jax.Array, x: jax.Array) -> Factors:
        matrix, (left, right) = x.reshape(_sides(x.shape)), self._bases(state, x.shape)
        return _times(matrix, right), _times(matrix.T, left)

    def compare(
        self, key: jax.Array, state: jax.Array, first: Factors, second: Factors, shape: Shape
    ) -> tuple[jax.Array, jax.Array]:
        left, right = self._bases(state, shape)
        columns, rows = first[0] - second[0], first[1] - second[1]
        beyond = columns - _times(left, _times(left.T, columns))  # So that no part counts twice.
        estimate = _times(left, rows.T) + _times(beyond, right.T)
        # A basis that meets no difference would stay put, so each gets a nudge.
        nudged = (
            factor / jnp.maximum(abs(factor).max(), jnp.finfo(factor.dtype).tiny) + _NUDGE * noise
            for factor, noise in zip(
                (columns, rows), self._random(key, shape, state.dtype), strict=True
            )
        )
        return estimate.reshape(shape), _joined(*nudged)

    def encode(self, key: jax.Array, x: jax.Array) -> Factors:
        """With no link to keep a basis, one power step from a random start."""
        matrix = jnp.reshape(x, _sides(x.shape))
        left = jnp.linalg.qr(_times(matrix, self._random(key, x.shape, x.dtype)[1]))[0]
        return left, _times(matrix.T, left)

    def decode(self, payload: Factors, shape: Shape, dtype: DTypeLike) -> jax.Array:
        return _times(payload[0], payload[1].T).reshape(shape).astype(dtype)

    def constant(self, size: int) -> float:
        return 1.0

    def _rank(self, shape: Shape) -> int:
        return min(self.rank, *_sides(shape))

    def _bases(self, state: jax.Array, shape: Shape) -> Factors:
        rows, columns = _sides(shape)
        both = state.reshape(rows + columns, self._rank(shape))
        return both[:rows], both[rows:]

    def _random(self, key: jax.Array, shape: Shape, dtype: DTypeLike) -> Factors:
        index = jnp.arange(sum(_sides(shape)) * self._rank(shape))
        return self._bases(hashing.uniform(hashing.words_of(key), index, dtype) - 0.5, shape)


@dataclasses.dataclass(frozen=True)
class PowerStep(LowRank):
    """PowerGossip's own messages: one product at a time, from the right and then from the left."""

    from_left: bool = False

    def for_leaves(self, model: PyTree) -> list[Compressor]:
        return [self if leaf.ndim > 1 else self.others for leaf in jax.tree.leaves(model)]

    def for_message(self, number: int) -> Compressor:
        return dataclasses.replace(self, from_left=bool(number % 2))

    def project(self, state: jax.Array, x: jax.Array) -> jax.Array:  # type: ignore[override]
        return super().project(state, x)[self.from_left]

    def compare(  # type: ignore[override]
        self, key: jax.Array, state: jax.Array, first: jax.Array, second: jax.Array, shape: Shape
    ) -> tuple[jax.Array, jax.Array]:
        (left, right), product = self._bases(state, shape), first - second
        basis = jnp.linalg.qr(product)[0]
        if self.from_left:
            return _times(left, product.T).reshape(shape), jnp.vstack([left, basis]).ravel()
        return _times(product, right.T).reshape(shape), jnp.vstack([basis, right]).ravel()


def _sides(shape: Shape) -> tuple[int, int]:
    return math.prod(shape[:-1]), math.prod(shape[-1:])


def _joined(*factors: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.linalg.qr(factor)[0] for factor in factors]).ravel()


def _times(a: jax.Array, b: jax.Array) -> jax.Array:
    # The ends' difference is far smaller than their values, and rounded factors would drown it.
    return jnp.matmul(a, b, precision="highest")
