"""No compression."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from lead_jax.base import Compressor, Shape


def identity() -> Compressor:
    """No compression: the message is the array.

    Returns:
        A compressor.

    Examples:
        >>> message = lead_jax.compression.identity().encode(jax.random.key(0), jnp.ones(5120))
        >>> lead_jax.compression.payload_bytes(message)
        20480
    """
    return Identity()


@dataclasses.dataclass(frozen=True)
class Identity(Compressor[jax.Array]):
    unbiased = True

    def encode(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.asarray(x)

    def decode(self, payload: jax.Array, shape: Shape, dtype: DTypeLike) -> jax.Array:
        return payload.reshape(shape).astype(dtype)

    def constant(self, size: int) -> float:
        return 0.0
