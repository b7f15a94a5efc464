"""The sum of clipped gradients over a sample, and a simulation's sampling and noise."""

import math

import jax
import jax.numpy as jnp
import optax

from lead_jax._backends.gradients import map_agents
from lead_jax._privacy.mechanism import Private
from lead_jax.base import PyTree

# Each example has a gradient of its own. On a CPU, those of a few stay in the cache.
_ENTRIES_AT_ONCE = {"cpu": 2**19}


def clipped_sum(
    private: Private, params: PyTree, examples: PyTree, chosen: jax.Array
) -> tuple[PyTree, jax.Array]:
    """With the sum of the losses. However many are chosen, none is cut off."""
    from jax_privacy.clipping import clip_pytree

    most = _ENTRIES_AT_ONCE.get(jax.default_backend(), 2**27) // optax.tree.size(params)
    at_once = max(1, min(most, 2 ** int(math.log2(max(private.batch_size, 2)) - 1), len(chosen)))

    def clipped(example: PyTree, is_padding: jax.Array) -> tuple[PyTree, jax.Array]:
        loss, gradient = jax.value_and_grad(private.loss)(params, example)
        gradient = jax.tree.map(lambda g: g.astype(jnp.promote_types(g.dtype, "float32")), gradient)
        # One that is not finite counts as zero in silence, as an error would give it away.
        is_void = is_padding | ~jnp.isfinite(optax.tree.norm(gradient))
        gradient = clip_pytree(gradient, private.clip, nan_safe=False, return_zero=is_void)[0]
        return gradient, jnp.where(is_void | ~jnp.isfinite(loss), 0, loss)

    count, places = chosen.sum(), jnp.flatnonzero(chosen, size=len(chosen) + at_once)

    def part(number: jax.Array) -> tuple[PyTree, jax.Array]:
        rows = jax.lax.dynamic_slice_in_dim(places, number * at_once, at_once)
        padding = number * at_once + jnp.arange(at_once) >= count
        each = jax.vmap(clipped)(jax.tree.map(lambda array: array[rows], examples), padding)
        return jax.tree.map(lambda array: array.sum(axis=0), each)

    zeros = optax.tree.zeros_like(jax.eval_shape(part, 0))
    parts = (count + at_once - 1) // at_once
    return jax.lax.fori_loop(0, parts, lambda i, total: optax.tree.add(total, part(i)), zeros)


def simulated(
    private: Private,
    agents: int,
    axis_name: str | None,
    params: PyTree,
    examples: PyTree,
    counts: jax.Array,
    keys: jax.Array,
    steps: jax.Array,
) -> tuple[PyTree, jax.Array]:
    """The gradient and the loss of each agent on this device."""

    def one(
        params: PyTree, examples: PyTree, count: jax.Array, key: jax.Array, is_paid: jax.Array
    ) -> PyTree:
        sampling, noising = jax.random.split(key)
        rows = len(jax.tree.leaves(examples)[0])
        chosen = jax.random.bernoulli(sampling, private.sampling_rate, (rows,))
        chosen &= (jnp.arange(rows) < count) & is_paid
        total, loss = clipped_sum(private, params, examples, chosen)
        draws = optax.tree.scale(is_paid, optax.tree.random_like(noising, total))
        return total, draws, loss / jnp.maximum(chosen.sum(), 1)

    on_a_cpu = jax.default_backend() == "cpu"
    given = params, examples, counts, keys, steps < private.steps
    totals, draws, losses = map_agents(one, *given, in_turn=on_a_cpu)
    own, pair = private.own_multiplier(agents), private.pair_multiplier(agents)

    def noised(total: jax.Array, draw: jax.Array) -> jax.Array:
        # One draw an agent has the law of its own noise and all its pairs', which leave the mean.
        noise = own * draw
        if pair:
            mean = draw.mean(axis=0, keepdims=True)
            mean = jax.lax.pmean(mean, axis_name) if axis_name else mean
            noise = own * mean + math.sqrt(own**2 + agents * pair**2) * (draw - mean)
        return (total + private.clip * noise) / private.batch_size

    return optax.tree.cast_like(jax.tree.map(noised, totals, draws), params), losses
