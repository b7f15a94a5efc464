"""One training step for all agents."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import PartitionSpec

from lead_jax._backends.gradients import map_agents
from lead_jax._core import placement, variance_reduction, wrappers
from lead_jax._core.optimizer import Optimizer, advance
from lead_jax._privacy.gradients import simulated
from lead_jax._privacy.mechanism import Private
from lead_jax._training.state import Data, Setup, State, on_mesh, specs
from lead_jax._utils import hashing
from lead_jax.base import PyTree

_BATCH, _MODEL = 0, 1
_EXAMPLES_AT_ONCE = 256


class Info(NamedTuple):
    """What a step measured, for each agent.

    Attributes:
        loss: The loss on the agent's batch, before the step.
        compression_error: The squared norm of what compression changed in its messages. It is
            NaN if the optimizer is inside one of optax's wrappers, which hide it.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.lead(0.5, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> lead_jax.lead_step(state, jax.random.key(0))[1].loss.tolist()
        [0.0, 0.5, 2.0, 4.5]
    """

    loss: jax.Array
    compression_error: jax.Array


Carry = tuple[State, Info]


def lead_step(state: State, key: jax.Array) -> tuple[State, Info]:
    """One pure, jitted iteration of the state's method: gradients, compression, mixing, update.

    Args:
        state: From `init_state`, or an earlier step.
        key: With the step's number, it fixes the batches and dropout, so one key can serve a
            whole run. The dither comes from the optimizer's seed.

    Returns:
        The next state, and what the step measured.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.lead(0.5, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, info = lead_jax.lead_step(state, jax.random.key(0))
        >>> state.step.tolist()
        [1, 1, 1, 1]
    """
    # jit copies whatever it returns, so the data goes in and does not come out.
    new, info = _jitted_step(without_data(state), state._data, hashing.words_of(key))
    return dataclasses.replace(new, _data=state._data), info


def without_data(state: State) -> State:
    return dataclasses.replace(state, _data=None)


def placed_step(state: State, data: Data, words: jax.Array, batch: PyTree = None) -> Carry:
    setup = state._setup
    agents, state_specs = PartitionSpec(setup.axis_name), specs(setup, state)
    in_specs = (state_specs, agents, PartitionSpec(), agents)
    return on_mesh(setup, block_step, in_specs, (state_specs, agents))(state, data, words, batch)


_jitted_step = jax.jit(placed_step)


def take_steps(carry: Carry, data: Data, words: jax.Array, count: jax.Array) -> Carry:
    return jax.lax.fori_loop(0, count, lambda _, old: block_step(old[0], data, words), carry)


def block_step(state: State, data: Data, words: jax.Array, batch: PyTree = None) -> Carry:
    setup = state._setup
    words = hashing.derive(words, state.step, state._agent)
    keys = hashing.as_key(hashing.derive(words, _MODEL))
    model_state, svrg = state.model_state, None
    if isinstance(setup.loss_fn, Private):
        if batch is not None:
            raise ValueError("A private step must draw its own batch. Leave out `batches`.")
        about = setup.loss_fn, setup.agents, setup.axis_name
        grads, loss = simulated(*about, state.params, *data, keys, state.step)
    else:
        grads, loss, model_state, svrg = _gradients(state, data, words, keys, batch)

    finite = jnp.isfinite(loss)
    for leaf in jax.tree.leaves(grads):
        finite &= jnp.isfinite(leaf.sum(axis=tuple(range(1, leaf.ndim)), dtype=jnp.float32))

    with placement.on_axis(setup.axis_name):
        params, opt_state, error = _update(state, grads, finite)
    state = dataclasses.replace(
        state,
        params=params,
        opt_state=opt_state,
        model_state=model_state,
        step=state.step + 1,
        failed_at=jnp.where(finite | (state.failed_at > 0), state.failed_at, state.step + 1),
        _svrg=svrg,
    )
    return state, Info(loss.astype(float), error.astype(float))


def _gradients(
    state: State, data: Data, words: jax.Array, keys: jax.Array, batch: PyTree
) -> tuple[PyTree, jax.Array, PyTree, PyTree]:
    """With the losses, and the next states of the model and of SVRG."""
    setup = state._setup
    if batch is not None:
        setup = dataclasses.replace(setup, equal_shares=True)  # A given batch counts as it is.
    elif setup.batch_size is not None:
        batch = _draw(hashing.derive(words, _BATCH), data, setup.batch_size)

    def gradients(params: PyTree, batch: PyTree) -> PyTree:
        objective = functools.partial(_objective, setup, batch is None)
        examples = data.examples if batch is None else batch
        inputs = (params, examples, data.counts, state.model_state, keys)
        both = jax.value_and_grad(objective, has_aux=True)
        return map_agents(both, *inputs, in_turn=setup.reproducible)

    (_, (loss, model_state)), grads = gradients(state.params, batch)
    svrg = None
    if setup.svrg_probability:
        grads, svrg = variance_reduction.svrg(setup.svrg_probability).update(
            grads,
            state._svrg,
            state.params,
            batch_grad_fn=lambda params: gradients(params, batch)[1],
            full_grad_fn=lambda params: gradients(params, None)[1],
        )
    return grads, loss, model_state, svrg


def _update(state: State, grads: PyTree, finite: jax.Array) -> tuple[PyTree, PyTree, jax.Array]:
    optimizer, opt_state, metric = state._setup.optimizer, state.opt_state, state._metric
    if not isinstance(optimizer, Optimizer):
        may_skip = any(map(_skips, jax.tree.leaves(opt_state, is_leaf=_skips)))
        axis_name = state._setup.axis_name if may_skip else None
        updates, new = wrappers.update_together(
            optimizer, grads, opt_state, state.params, axis_name, {}
        )
        return optax.apply_updates(state.params, updates), new, jnp.full(finite.shape, jnp.nan)
    # XLA copies the parameters unless the update, which overwrites them, visibly waits for the
    # loss, which reads them. This changes the dither only in a step that has failed.
    waiting = opt_state._replace(key=opt_state.key + (~finite.all()).astype(jnp.uint32))
    grads, entered = (grads, state.params) if metric is None else metric.enter(grads, state.params)
    params, new, error = advance(optimizer._settings, grads, waiting, entered)
    if metric is not None:
        rate = optimizer._settings.now(waiting)["learning_rate"]
        params = metric.leave(params, entered, state.params, rate)
    assert error is not None
    return params, new._replace(key=opt_state.key), error


def _skips(node: object) -> bool:
    return isinstance(node, optax.ApplyIfFiniteState)


def own_batch(key: jax.Array, step: int, agent: int, examples: PyTree, size: int | None) -> PyTree:
    """The batch that a simulation draws for one agent, from that agent's examples alone."""
    if size is None:
        return examples
    words = hashing.derive(hashing.words_of(key), step, agent, _BATCH)
    return _drawn(size, words, examples, jnp.asarray(len(jax.tree.leaves(examples)[0])))


def _draw(words: jax.Array, data: Data, size: int) -> PyTree:
    return jax.vmap(functools.partial(_drawn, size))(words, *data)


def _drawn(size: int, words: jax.Array, examples: PyTree, count: jax.Array) -> PyTree:
    index = jax.lax.rem(hashing.bits(words, jnp.arange(size)), count.astype(jnp.uint32))
    return jax.tree.map(lambda a: a.at[index].get(mode="promise_in_bounds"), examples)


def _objective(
    setup: Setup,
    whole_share: bool,
    params: PyTree,
    examples: PyTree,
    count: jax.Array,
    model_state: PyTree,
    key: jax.Array,
) -> tuple[jax.Array, tuple[jax.Array, PyTree]]:
    if whole_share and not setup.equal_shares:
        if jax.tree.leaves(model_state):
            raise ValueError("A model with state needs a batch size when shares are unequal.")
        loss = _padded_mean(setup, params, examples, count, model_state, key, None)
    else:
        loss, model_state = _call(setup, params, examples, model_state, key)
    return _weighted(setup, loss, count), (loss, model_state)


def share_loss(setup: Setup, params: PyTree, share: Data, model_state: PyTree) -> jax.Array:
    """One agent's term of the objective, for evaluation."""
    if setup.evaluated:
        rows = (jnp.arange(setup.evaluated) / setup.evaluated * share.counts).astype(jnp.int32)
        sample = jax.tree.map(lambda array: array[rows], share.examples)
        return _weighted(setup, _call(setup, params, sample, model_state, None)[0], share.counts)
    if setup.equal_shares and setup.batch_size is None:
        return _call(setup, params, share.examples, model_state, None)[0]
    loss = _padded_mean(setup, params, *share, model_state, None, _EXAMPLES_AT_ONCE)
    return _weighted(setup, loss, share.counts)


def _weighted(setup: Setup, loss: jax.Array, count: jax.Array) -> jax.Array:
    """Scale by the share's size, so that the mean over agents is the mean over examples."""
    if setup.equal_shares:
        return loss
    return loss * count.astype(loss.dtype) * (setup.agents / setup.examples)


def _padded_mean(
    setup: Setup,
    params: PyTree,
    examples: PyTree,
    count: jax.Array,
    model_state: PyTree,
    key: jax.Array | None,
    at_once: int | None,
) -> jax.Array:
    def one(item: tuple[jax.Array, PyTree]) -> jax.Array:
        index, example = item
        own_key = None if key is None else jax.random.fold_in(key, index)
        batch = jax.tree.map(lambda array: array[None], example)
        loss = _call(setup, params, batch, model_state, own_key)[0]
        return jnp.where(index < count, loss.astype(jnp.promote_types(loss.dtype, "float32")), 0)

    items = (jnp.arange(len(jax.tree.leaves(examples)[0]), dtype=jnp.int32), examples)
    if at_once:  # Without the checkpoint, a gradient would hold every batch's activations.
        losses = jax.lax.map(jax.checkpoint(one), items, batch_size=at_once)
    else:
        losses = jax.vmap(one)(items)
    return losses.sum() / count.astype(losses.dtype)


def _call(
    setup: Setup, params: PyTree, batch: PyTree, model_state: PyTree, key: PyTree
) -> tuple[PyTree, PyTree]:
    if isinstance(setup.loss_fn, Private):
        return setup.loss_fn.mean_loss(params, batch), None
    if model_state is None:
        return setup.loss_fn(params, batch), None
    return setup.loss_fn(params, batch, model_state, key)
