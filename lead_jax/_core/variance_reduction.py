"""Loopless SVRG: mini-batch gradients whose noise vanishes at the optimum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lead_jax._utils import checks, hashing
from lead_jax.base import PyTree


class SvrgState(NamedTuple):
    step: jax.Array
    anchor: PyTree
    full_gradient: PyTree


class TakesAllAgents(optax.GradientTransformationExtraArgs):
    """`lead_jax.chain` gives it the stacked agents, where others get one agent at a time."""


def svrg(probability: float, seed: int = 0) -> optax.GradientTransformationExtraArgs:
    """Loopless SVRG (Kovalev, Horváth and Richtárik, 2020), to go first in a chain.

        G = ∇f_batch(X) - ∇f_batch(A) + ∇f(A)

    In the first step, and then with the given probability, all agents move the anchor A to X and
    take a full gradient. `update` needs two keywords, both functions from the parameters to the
    agents' gradients: `batch_grad_fn` for this step's batch, and `full_grad_fn`.
    `init_state(..., svrg=True)` does all of this for `lead_step`.

    Args:
        probability: The chance of a full gradient in a step.
        seed: Fixes those steps.

    Returns:
        An optax transformation for `lead_jax.chain`.

    Examples:
        >>> tx = lead_jax.chain(lead_jax.svrg(0.1), lead_jax.nids(0.5, lead_jax.topology.ring(4)))
        >>> x, grads = jnp.ones(4), lambda x: x
        >>> updates, _ = tx.update(x, tx.init(x), x, batch_grad_fn=grads, full_grad_fn=grads)
        >>> updates.tolist()
        [-0.5, -0.5, -0.5, -0.5]
    """
    checks.number("probability", probability, 0, 1, "(]")

    def init(params: PyTree) -> SvrgState:
        leaf = jax.tree.leaves(params)[0]
        step = jnp.zeros_like(leaf, jnp.int32, jnp.shape(leaf)[:1])
        return SvrgState(step, optax.tree.zeros_like(params), optax.tree.zeros_like(params))

    def update(
        updates: PyTree,
        state: SvrgState,
        params: PyTree,
        *,
        batch_grad_fn: Callable[[PyTree], PyTree],
        full_grad_fn: Callable[[PyTree], PyTree],
        **_: PyTree,
    ) -> tuple[PyTree, SvrgState]:
        step = state.step.reshape(-1)[0]
        anchor, full = jax.lax.cond(
            _refreshes_in(step, probability, seed),
            lambda: (params, full_grad_fn(params)),
            lambda: (state.anchor, state.full_gradient),
        )
        updates = jax.tree.map(lambda g, a, f: g - a + f, updates, batch_grad_fn(anchor), full)
        return updates, SvrgState(state.step + 1, anchor, full)

    return TakesAllAgents(init, update)  # type: ignore[arg-type]


def refreshes(probability: float, steps: np.ndarray) -> np.ndarray:
    """The full gradients that an agent of `lead_step` has taken after these numbers of steps."""
    return np.append(0, np.cumsum(_refreshes_in(jnp.arange(steps.max()), probability, 0)))[steps]


def _refreshes_in(step: jax.Array, probability: float, seed: int) -> jax.Array:
    return (step == 0) | (hashing.uniform(hashing.from_seed(seed, 1), step) < probability)
