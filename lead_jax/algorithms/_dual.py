"""The step size of the dual variable D, which several methods share."""

import jax
import jax.numpy as jnp

from lead_jax._engine.mixer import Mixer


def dual_gain(eta: jax.Array, mixer: Mixer) -> jax.Array:
    """1/(ητ) for τ local steps, and 0 where η = 0, as at the start of a warm-up."""
    return jnp.where(eta > 0, 1 / (eta * mixer.local_steps), 0)
