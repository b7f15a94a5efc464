"""Proximal operators, for `lead_jax.proximal`. Each maps (params, step size) to params."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax import _checks

__all__ = ["box", "elastic_net", "l1"]

Prox = Callable[[Any, jax.Array], Any]


def l1(strength: float, mask: Any = True) -> Prox:
    """For the penalty strength · ‖x‖₁. `mask`, a tree of booleans, can spare some leaves."""
    return elastic_net(strength, 0.0, mask)


def elastic_net(l1: float, l2: float, mask: Any = True) -> Prox:
    """For the penalty l1 · ‖x‖₁ + l2/2 · ‖x‖², on the leaves where `mask` is true."""
    _checks.number("The L1 strength", l1, 0)
    _checks.number("The L2 strength", l2, 0)

    def prox(params: Any, step_size: jax.Array) -> Any:
        def shrink(x: jax.Array) -> jax.Array:
            return (x - jnp.clip(x, -step_size * l1, step_size * l1)) / (1 + step_size * l2)

        return _where(mask, shrink, params)

    return prox


def box(lower: float, upper: float, mask: Any = True) -> Prox:
    """For the constraint lower ≤ x ≤ upper, on the leaves where `mask` is true."""
    _checks.number("The box's lower end", lower, -np.inf, np.inf, "[)")
    _checks.number("The box's upper end", upper, lower, np.inf, "[]")

    def prox(params: Any, step_size: jax.Array) -> Any:
        return _where(mask, lambda x: jnp.clip(x, lower, upper), params)

    return prox


def _where(mask: Any, function: Callable[[Any], Any], params: Any) -> Any:
    return jax.tree.map(
        lambda chosen, tree: jax.tree.map(function, tree) if chosen else tree, mask, params
    )
