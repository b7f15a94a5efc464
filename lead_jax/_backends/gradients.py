"""How best to take all agents' gradients on each kind of device."""

from collections.abc import Callable

import jax
import jax.extend
import jax.numpy as jnp

from lead_jax.base import PyTree

_UNROLL_AGENTS_UP_TO = 16


def map_agents(function: Callable[..., PyTree], *args: PyTree, in_turn: bool = False) -> PyTree:
    """`vmap`, but unrolled for convolutions on a CPU, where vmap makes slow grouped ones.

    `in_turn` compiles the function for one agent, so it rounds alike however many there are.
    """
    agents = len(jax.tree.leaves(args)[0])
    function = jax.jit(function)  # So that it is traced once.
    convolves = convolves_on_cpu(function, *pick(args, 0))
    if agents <= _UNROLL_AGENTS_UP_TO and convolves:
        results = [function(*pick(args, agent)) for agent in range(agents)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    if in_turn and not convolves:
        return jax.lax.map(lambda own: function(*own), args)
    return jax.vmap(function)(*args)


def pick(tree: PyTree, agent: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[agent], tree)


def convolves_on_cpu(function: Callable[..., PyTree], *args: PyTree) -> bool:
    """There, XLA gives a convolution's gradient a fast kernel only outside loops and vmap."""

    def convolves(jaxpr: jax.extend.core.Jaxpr) -> bool:
        here = any(eqn.primitive.name == "conv_general_dilated" for eqn in jaxpr.eqns)
        return here or any(map(convolves, jax.extend.core.subjaxprs(jaxpr)))

    return jax.default_backend() == "cpu" and convolves(jax.make_jaxpr(function)(*args).jaxpr)
