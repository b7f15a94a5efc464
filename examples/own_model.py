"""A model for the command line: lead-jax run --problem examples/own_model.py --data TABLE."""

from typing import Any

import jax
import jax.numpy as jnp
import optax


def init(key: jax.Array, features: jax.Array, classes: int) -> Any:
    """`features` is a batch of one example. `classes` is None for a numeric target."""
    inputs = features[0].size
    hidden = jax.random.normal(key, (inputs, 32)) / inputs**0.5
    return {"hidden": hidden, "bias": jnp.zeros(32), "out": jnp.zeros((32, classes))}


def predict(params: Any, features: jax.Array) -> jax.Array:
    """Optional: a score for each class, from which the test accuracy is computed."""
    rows = features.reshape(len(features), -1)
    return jnp.tanh(rows @ params["hidden"] + params["bias"]) @ params["out"]


def loss(params: Any, batch: Any) -> jax.Array:
    features, labels = batch
    return optax.softmax_cross_entropy_with_integer_labels(predict(params, features), labels).mean()
