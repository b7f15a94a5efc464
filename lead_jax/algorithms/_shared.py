"""The step size of the dual variable D, which several methods share."""

import jax
import jax.numpy as jnp

from lead_jax.base import Mixer


def dual_gain(eta: jax.Array, mixer: Mixer) -> jax.Array:
    """1/(ητ) for τ steps between two mixings, and 0 where η = 0, as at the start of a warm-up."""
    return jnp.where(eta > 0, 1 / (eta * mixer.local_steps * mixer.lag), 0)
