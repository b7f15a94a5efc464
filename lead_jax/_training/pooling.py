"""Changes to a state that follow from sums pooled over all agents, outside any step."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all
from jax.sharding import NamedSharding, PartitionSpec

from lead_jax._core import placement
from lead_jax._core.counters import add_counts, as_count
from lead_jax._training.state import State, on_mesh, specs
from lead_jax.base import PyTree


def own_rows(tree: PyTree) -> PyTree:
    """The agents that this process hosts, in NumPy."""
    return jax.tree.map(
        lambda x: np.concatenate([s.data for s in x.addressable_shards if not s.replica_id]), tree
    )


def everywhere(state: State, tree: PyTree) -> PyTree:
    """Process 0's arrays, on all of the state's devices."""
    if (mesh := state._setup.mesh) is None:
        return jax.tree.map(jnp.array, tree)
    if jax.process_count() > 1:
        tree = jax.tree.map(lambda x: broadcast_one_to_all(x) if x.size else x, tree)
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(whole, x.copy()), tree)


def by_agent(state: State, rows: Callable[[list[int]], PyTree]) -> PyTree:
    """A tree like the parameters, from the rows of the agents that this process hosts."""

    def placed(own: np.ndarray, like: jax.Array) -> jax.Array:
        own = own.astype(like.dtype)
        if state._setup.mesh is None:
            return jnp.array(own)
        return jax.make_array_from_process_local_data(like.sharding, own, like.shape)

    return jax.tree.map(placed, rows(own_rows(state._agent).tolist()), state.params)


def count_pooled(state: State, size: int) -> State:
    """Count a message each way between each agent and its parent in a spanning tree."""
    sent = _add_pooled(state.opt_state.sent, state._agent, as_count(2 * size))
    return dataclasses.replace(state, opt_state=state.opt_state._replace(sent=sent))


@jax.jit
def _add_pooled(sent: jax.Array, agent: jax.Array, count: jax.Array) -> jax.Array:
    return add_counts(sent, jnp.where(agent[:, None] > 0, count[None], 0))


def restarted(state: State, params: PyTree, duals: PyTree) -> State:
    """The optimizer starts again from these models and duals, and keeps its counters."""
    restart = _restart(dataclasses.replace(state, params=params, _data=None), duals)
    return dataclasses.replace(restart, _data=state._data)


@jax.jit
def _restart(state: State, duals: PyTree) -> State:
    setup = state._setup

    def block(state: State, duals: PyTree) -> State:
        assert state._metric is not None
        old, fresh = (
            state.opt_state,
            setup.optimizer.init(state._metric.enter(duals, state.params)[1]),
        )
        rows = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1), duals)
        name = setup.optimizer._settings.method.rule.dual_field
        rule = fresh.rule._replace(**{name: rows}) if name else fresh.rule
        fresh = fresh._replace(step=old.step, sent=add_counts(old.sent, fresh.sent), rule=rule)
        return dataclasses.replace(state, opt_state=fresh, failed_at=0 * state.failed_at)

    sharded = specs(setup, (state, duals))
    with placement.on_axis(setup.axis_name):
        return on_mesh(setup, block, sharded, sharded[0])(state, duals)
