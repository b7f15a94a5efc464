"""How much a compressor loses in practice. The theory's C is a far looser bound."""

import functools

import jax
import numpy as np

from lead_jax.base import Compressor


@functools.cache
def measured_noise(compressor: Compressor, size: int) -> float:
    """The relative squared error on Gaussian vectors."""
    vectors = np.random.default_rng(0).normal(size=(-(-4096 // size), size)).astype(np.float32)
    keys = np.arange(2 * len(vectors), dtype=np.uint32).reshape(-1, 2)
    with jax.core.eval_context():  # `inject_hyperparams` builds optimizers under jit.
        received = np.asarray(jax.jit(jax.vmap(compressor.round_trip))(keys, vectors))
    return float(np.square(received - vectors).sum() / np.square(vectors).sum())
