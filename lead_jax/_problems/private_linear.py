"""A linear model for private steps, whose predictions stay calibrated.

Clipping shrinks the large gradients, which are those of the rare events and of the large values. So
the weights alone would predict too little. They only give the direction here. A slope and an offset
are trained beside them, on residuals that are not clipped, and each takes its share of the norm 1.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from lead_jax._problems import linear_models
from lead_jax._problems.description import in_target_units
from lead_jax._problems.problem import Problem
from lead_jax._problems.sparse_rows import Padded
from lead_jax.base import PyTree

# These were chosen on the tables that experiments/privacy/public_tables.py lists for tuning.
_SHARE = 0.25  # Of a gradient's squared norm, for the slope and the offset.
_SLOPE_WEIGHT = 0.5  # Of the slope's gradient, beside the offset's.
_OFFSET_TIME, _SLOPE_TIME = 30, 18  # Their learning rates times the steps, at a curvature of 1.


def calibrated(problem: Problem, learning_rate: float, steps: int) -> Problem:
    about = problem.description
    is_quantity, classes = "classes" not in about, len(about.get("classes", ()))
    columns = (
        len({f["name"] for f in about["encoding"]["features"]})
        if "encoding" in about
        else about["input_shape"][0]
    )
    residual = about["target"]["bound"] if is_quantity else 1.0 if classes == 2 else math.sqrt(2)
    model = _Model(classes, math.sqrt(columns + 1) * (1 if is_quantity else 0.5), residual)
    # One learning rate serves all parameters, so these two are stored in other units.
    rate = model.calibration_norm / learning_rate * (1 if is_quantity else 4)
    offset, slope = rate * min(_OFFSET_TIME / steps, 0.5), rate * min(_SLOPE_TIME / steps, 0.3)
    model, bias = dataclasses.replace(model, offset=offset, slope=slope), problem.params["bias"]
    return dataclasses.replace(
        problem,
        loss_fn=model.loss,
        params=problem.params | {"offset": 0 * bias, "slope": 0 * bias.sum()},
        scores=lambda *given: in_target_units(model.scores(*given), about),
        description=about | {"calibration": {"offset": offset, "slope": slope}},
    )


def folded(params: PyTree, description: dict[str, Any]) -> PyTree:
    """The plain weights and bias that predict the same. Any other model stays as it is."""
    if not ("calibration" in description and "slope" in params):
        return params
    return _folded(params, **description["calibration"])


def _folded(params: PyTree, offset: float, slope: float) -> PyTree:
    return {
        "weights": (1 + slope * params["slope"]) * params["weights"],
        "bias": params["bias"] + offset * params["offset"],
    }


@dataclasses.dataclass(frozen=True)
class _Model:
    """
    Attributes:
        classes: 0 for a quantity.
        clip: The most norm of a row's gradient for the weights and the bias.
        residual: A bound on the norm of a row's residual.
        offset, slope: The units of those two parameters.
    """

    classes: int
    clip: float
    residual: float
    offset: float = 1.0
    slope: float = 1.0

    @property
    def calibration_norm(self) -> float:
        return self.residual * math.sqrt((1 + _SLOPE_WEIGHT**2) / _SHARE)

    def scores(self, params: PyTree, features: Any) -> jax.Array:
        plain = linear_models.class_scores if self.classes else linear_models.regression
        return plain(_folded(params, self.offset, self.slope), features)

    def loss(self, params: PyTree, batch: Any) -> jax.Array:
        """Its value is the calibrated model's loss, and its gradient is the step's direction."""
        features, labels = batch
        scores = _columns(linear_models.regression(params, features))
        fixed = jax.lax.stop_gradient(params)
        final = _columns(
            linear_models.regression(_folded(fixed, self.offset, self.slope), features)
        )

        residuals = self._residuals(jax.lax.stop_gradient(scores), labels)
        values = features.values if isinstance(features, Padded) else features
        norms = jnp.sqrt(1 + jnp.square(values).sum(axis=1)) * jnp.linalg.norm(residuals, axis=1)
        weights = math.sqrt(1 - _SHARE) / jnp.maximum(norms, self.clip)
        direction = weights * (residuals * scores).sum(axis=1)

        # A row's weight for the slope depends on its features alone, which biases nothing.
        trend = jax.lax.stop_gradient(scores - params["bias"])
        trend -= trend.mean(axis=1, keepdims=True) if self.classes > 2 else 0
        trend /= jnp.maximum(jnp.linalg.norm(trend, axis=1, keepdims=True), 1)
        errors = self._residuals(final, labels).clip(-self.residual, self.residual)
        moves = params["offset"] + _SLOPE_WEIGHT * params["slope"] * trend
        direction += (errors * moves).sum(axis=1) / self.calibration_norm
        return (self._losses(final, labels) + direction - jax.lax.stop_gradient(direction)).mean()

    def _residuals(self, scores: jax.Array, labels: jax.Array) -> jax.Array:
        if self.classes > 2:
            return jax.nn.softmax(scores) - jax.nn.one_hot(labels, self.classes, dtype=scores.dtype)
        return (jax.nn.sigmoid(scores) if self.classes else scores) - labels[:, None]

    def _losses(self, scores: jax.Array, labels: jax.Array) -> jax.Array:
        if not self.classes:
            return jnp.square(scores[:, 0] - labels) / 2
        scores = scores if self.classes > 2 else jnp.c_[jnp.zeros_like(scores), scores]
        return linear_models.cross_entropy(scores, labels)


def _columns(scores: jax.Array) -> jax.Array:
    return scores.reshape(len(scores), -1)
