"""Counterparts of two of optax's wrappers, whose own forms would hang or waste bytes on devices."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lead_jax._core import hazards, placement, trees
from lead_jax._core.inner import WithInner
from lead_jax._core.optimizer import Optimizer
from lead_jax._utils import checks
from lead_jax.base import PyTree


class AccumulateState(NamedTuple):
    gathered: jax.Array  # For each agent, the gradients in `total`.
    total: PyTree
    inner: PyTree


def accumulate(
    optimizer: optax.GradientTransformation, every: int
) -> optax.GradientTransformationExtraArgs:
    """Update with the mean of `every` gradients. The calls between return zeros, and send nothing.

    `optax.MultiSteps` gives the same updates, but it runs the inner update in every call, so on
    several devices it sends messages that `bytes_sent` does not count.

    Args:
        optimizer: The method.
        every: The gradients in one update.

    Returns:
        An optax transformation.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.accumulate(lead_jax.lead(0.5, lead_jax.topology.ring(4)), 4)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    every, inner = checks.integer("every", every, 1), optax.with_extra_args_support(optimizer)

    def init(params: PyTree) -> AccumulateState:
        leaf = jax.tree.leaves(params)[0]
        count = jnp.zeros_like(leaf, jnp.int32, jnp.shape(leaf)[:1])
        return AccumulateState(
            count, optax.tree.zeros_like(trees.widened(params)), inner.init(params)
        )

    def update(
        updates: PyTree, state: AccumulateState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, AccumulateState]:
        total = optax.tree.add(state.total, optax.tree.cast_like(updates, state.total))

        def emit() -> tuple[PyTree, AccumulateState]:
            mean = optax.tree.cast_like(optax.tree.scale(1 / every, total), updates)
            result, new = inner.update(mean, state.inner, params, **extra)
            emptied = AccumulateState(0 * state.gathered, optax.tree.zeros_like(total), new)
            return optax.tree.cast_like(result, updates), emptied

        def wait() -> tuple[PyTree, AccumulateState]:
            return optax.tree.zeros_like(updates), AccumulateState(
                state.gathered + 1, total, state.inner
            )

        return jax.lax.cond(state.gathered.max() + 1 == every, emit, wait)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def apply_if_finite(
    optimizer: optax.GradientTransformation,
    max_consecutive_errors: int,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`optax.apply_if_finite`, with which all agents skip a step if any has a NaN or an infinity.

    On several devices they agree by an all-reduce of one flag, which `bytes_sent` leaves out.

    Args:
        optimizer: The method.
        max_consecutive_errors: After this many skipped steps in a row, the next is taken.
        axis_name: The mapped axis. By default the optimizer's own, unless that is wrapped.

    Returns:
        An optax transformation.

    Examples:
        >>> tx = lead_jax.apply_if_finite(lead_jax.lead(0.5, lead_jax.topology.ring(4)), 3)
        >>> x = jnp.ones(4)
        >>> tx.update(x.at[0].set(jnp.nan), tx.init(x), x)[0].tolist()
        [0.0, 0.0, 0.0, 0.0]
    """
    guarded = optax.apply_if_finite(optimizer, max_consecutive_errors)
    if axis_name is None and isinstance(optimizer, Optimizer | WithInner):
        axis_name = optimizer._settings.method.axis_name

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, PyTree]:
        return update_together(
            guarded, updates, state, params, placement.axis_for(axis_name), extra
        )

    return optax.GradientTransformationExtraArgs(guarded.init, update)  # type: ignore[arg-type]


def update_together(
    optimizer: optax.GradientTransformation,
    grads: PyTree,
    state: PyTree,
    params: PyTree,
    axis_name: Hashable | None,
    extra: dict[str, object],
) -> tuple[PyTree, PyTree]:
    """If any device's gradient is not finite, all see a NaN, and so all take the same branch."""
    if axis_name is None:
        return optimizer.update(grads, state, params, **extra)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(grads)]).all()
    failed = jax.lax.pmax((~finite).astype(jnp.int32), axis_name) > 0
    grads = jax.tree.map(lambda leaf: jnp.where(failed, jnp.nan, leaf), grads)
    token = hazards.all_agents_skip_together.set(True)
    try:
        return optimizer.update(grads, state, params, **extra)
    finally:
        hazards.all_agents_skip_together.reset(token)
