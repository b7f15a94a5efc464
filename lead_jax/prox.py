"""Proximal operators, for `lead_jax.proximal`. Each maps (params, step size) to params."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._utils import checks
from lead_jax.base import Prox, PyTree

__all__ = ["box", "elastic_net", "l1"]


@dataclasses.dataclass(frozen=True, eq=False)
class Penalized:
    """A prox that knows its penalty, so that a run's loss can be the whole objective."""

    prox: Prox
    penalty: Callable[[PyTree], PyTree]

    def __call__(self, params: PyTree, step_size: jax.Array) -> PyTree:
        return self.prox(params, step_size)


def l1(strength: float, mask: PyTree = True) -> Prox:
    """For the penalty strength · ‖x‖₁. `mask`, a tree of booleans, can spare some leaves.

    Args:
        strength: The penalty's weight.
        mask: A tree of booleans, like the parameters or a prefix of them. False spares a leaf.

    Returns:
        A prox.

    Examples:
        >>> lead_jax.prox.l1(1.0)(jnp.array([-2.0, 0.25]), 0.5).tolist()
        [-1.5, 0.0]
    """
    return elastic_net(strength, 0.0, mask)


def elastic_net(l1: float, l2: float, mask: PyTree = True) -> Prox:
    """For the penalty l1 · ‖x‖₁ + l2/2 · ‖x‖², on the leaves where `mask` is true.

    Args:
        l1: The weight of the first term.
        l2: The weight of the second.
        mask: A tree of booleans, like the parameters or a prefix of them. False spares a leaf.

    Returns:
        A prox.

    Examples:
        >>> lead_jax.prox.elastic_net(1.0, 1.0)(jnp.array([3.0]), 1.0).tolist()
        [1.0]
    """
    checks.number("The L1 strength", l1, 0)
    checks.number("The L2 strength", l2, 0)

    def prox(params: PyTree, step_size: jax.Array) -> PyTree:
        def shrink(x: jax.Array) -> jax.Array:
            return (x - jnp.clip(x, -step_size * l1, step_size * l1)) / (1 + step_size * l2)

        return _where(mask, shrink, params)

    def penalty(params: PyTree) -> PyTree:
        chosen = jax.tree.map(lambda is_in, tree: tree if is_in else None, mask, params)
        leaves = (leaf.astype(float) for leaf in jax.tree.leaves(chosen))
        return sum(l1 * jnp.abs(x).sum() + l2 / 2 * jnp.square(x).sum() for x in leaves)

    return Penalized(prox, penalty)


def box(lower: float, upper: float, mask: PyTree = True) -> Prox:
    """For the constraint lower ≤ x ≤ upper, on the leaves where `mask` is true.

    Args:
        lower: It may be -inf.
        upper: It may be inf.
        mask: A tree of booleans, like the parameters or a prefix of them. False spares a leaf.

    Returns:
        A prox.

    Examples:
        >>> lead_jax.prox.box(0, 1)(jnp.array([-2.0, 0.25]), 0.5).tolist()
        [0.0, 0.25]
    """
    checks.number("The box's lower end", lower, -np.inf, np.inf, "[)")
    checks.number("The box's upper end", upper, lower, np.inf, "[]")

    def prox(params: PyTree, step_size: jax.Array) -> PyTree:
        return _where(mask, lambda x: jnp.clip(x, lower, upper), params)

    return Penalized(prox, lambda _: 0.0)


def _where(mask: PyTree, function: Callable[[PyTree], PyTree], params: PyTree) -> PyTree:
    return jax.tree.map(
        lambda chosen, tree: jax.tree.map(function, tree) if chosen else tree, mask, params
    )
