"""Helpers for trees with a leading agent axis."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp

from lead_jax import _checks
from lead_jax._engine import staging

_UNROLL_AGENTS_UP_TO = 16


def replicate(tree: Any, agents: int) -> Any:
    """Give each agent a copy, on a new first axis."""
    _checks.integer("agents", agents, 1)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (agents, *jnp.shape(leaf))), tree)


def mean_model(tree: Any) -> Any:
    """Average over the agent axis. It also merges BatchNorm's running statistics, whose variances
    it averages: each agent trained with its own variance, not that of the pooled data. Leaves
    that are not floats, such as counters and keys, are taken from agent 0."""

    def mean(leaf: jax.Array) -> jax.Array:
        return leaf.mean(axis=0) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf[0]

    return jax.tree.map(mean, tree)


def value_and_grad(loss_fn: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    """`jax.value_and_grad` for each agent. All arguments and results have the agent axis first."""
    return functools.partial(map_agents, jax.value_and_grad(loss_fn, has_aux=has_aux))


def map_agents(function: Callable[..., Any], *args: Any, in_turn: bool = False) -> Any:
    """`vmap`, but unrolled for convolutions on a CPU, where vmap makes slow grouped ones.

    `in_turn` compiles the function for one agent, so it rounds alike however many there are.
    """
    agents = len(jax.tree.leaves(args)[0])
    function = jax.jit(function)  # So that it is traced once.
    if agents <= _UNROLL_AGENTS_UP_TO and convolves_on_cpu(function, *pick(args, 0)):
        results = [function(*pick(args, agent)) for agent in range(agents)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    if in_turn and not convolves_on_cpu(function, *pick(args, 0)):
        return jax.lax.map(lambda own: staging.materialize(lambda: function(*own)), args)
    return jax.vmap(function)(*args)


def pick(tree: Any, agent: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[agent], tree)


def convolves_on_cpu(function: Callable[..., Any], *args: Any) -> bool:
    def convolves(jaxpr: Any) -> bool:
        here = any(eqn.primitive.name == "conv_general_dilated" for eqn in jaxpr.eqns)
        return here or any(map(convolves, jax.extend.core.subjaxprs(jaxpr)))

    return staging.targets_cpu() and convolves(jax.make_jaxpr(function)(*args).jaxpr)
