"""Least squares and logistic regression. The bias is not penalized, as in scikit-learn."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lead_jax.data._shares import Shares
from lead_jax.problems.problem import Problem


def linear_model(
    shares: Shares, inputs: int, classes: int | None, l2: float, dtype: Any
) -> Problem:
    """Half the mean squared error, or with `classes` the mean cross-entropy, plus l2/2 · ‖w‖²."""
    outputs = () if classes in (None, 2) else (classes,)
    # The greatest curvature of the loss in its score.
    curvature = 1.0 if classes is None else 0.25 if classes == 2 else 0.5
    return Problem(
        functools.partial(_loss, classes is not None, l2),
        {"weights": np.zeros((inputs, *outputs), dtype), "bias": np.zeros(outputs, dtype)},
        shares,
        regression if classes is None else class_scores,
        smoothness=lambda batch_size: curvature * _spread(shares, batch_size) + l2,
        penalized={"weights": True, "bias": False},
    )


def regression(params: Any, features: jax.Array) -> jax.Array:
    weights = params["weights"]
    scores = features.reshape(len(features), -1).astype(weights.dtype) @ weights
    return (scores / 255 if features.dtype == jnp.uint8 else scores) + params["bias"][None]


def class_scores(params: Any, features: jax.Array) -> jax.Array:
    scores = regression(params, features)
    return scores if scores.ndim == 2 else jnp.stack([jnp.zeros_like(scores), scores], axis=1)


def _loss(classify: bool, l2: float, params: Any, batch: Any) -> jax.Array:
    features, labels = batch
    if classify:
        losses = cross_entropy(class_scores(params, features), labels)
    else:
        losses = optax.l2_loss(regression(params, features), labels)
    return losses.mean() + l2 / 2 * jnp.square(params["weights"]).sum()


def cross_entropy(scores: jax.Array, labels: jax.Array) -> jax.Array:
    # Dense labels, because the gradient of an index is a scatter, which is slow on a CPU.
    dense = jax.nn.one_hot(labels, scores.shape[1], dtype=scores.dtype)
    return optax.softmax_cross_entropy(scores, dense)


def _spread(shares: Shares, batch_size: int | None) -> float:
    """The largest eigenvalue of any agent's weighted second moments, and what sampling adds."""
    largest = 0.0
    for agent, count in enumerate(shares.counts):
        features = shares.load(agent)[0].reshape(count, -1)
        rows = np.c_[features / (255 if features.dtype == np.uint8 else 1), np.ones(count)]
        vector = np.random.default_rng(0).normal(size=rows.shape[1])
        for _ in range(50):
            vector = rows.T @ (rows @ (vector / np.linalg.norm(vector))) / count
        sampling = np.square(rows).sum(axis=1).max() / batch_size if batch_size else 0
        weight = count / np.mean(shares.counts)
        largest = max(largest, float(weight * (np.linalg.norm(vector) + sampling)))
    return largest
