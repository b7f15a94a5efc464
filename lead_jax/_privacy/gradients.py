"""The sum of clipped gradients over a sample, and a simulation's sampling and noise."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import io_callback

from lead_jax._backends.gradients import map_agents
from lead_jax._privacy import randomness
from lead_jax._privacy.mechanism import Private
from lead_jax.base import PyTree

# Each example has a gradient of its own. On a CPU, those of a few stay in the cache.
_ENTRIES_AT_ONCE = {"cpu": 2**19}


def clipped_sum(
    private: Private,
    params: PyTree,
    examples: PyTree,
    chosen: jax.Array,
    key: jax.Array | None = None,
    frozen: PyTree = None,
) -> tuple[PyTree, jax.Array]:
    """With the sum of the losses. However many are chosen, none is cut off.

    A unit is chosen by its first row. `key` is for dropout.
    """
    from jax_privacy.clipping import clip_pytree

    most = _ENTRIES_AT_ONCE.get(jax.default_backend(), 2**27) // optax.tree.size(params)
    at_once = max(1, min(most, 2 ** int(math.log2(max(private.batch_size, 2)) - 1), len(chosen)))
    rows, lengths = examples if private.unit else (examples, None)
    if lengths is not None:
        chosen &= lengths > 0

    def of_a_row(place: jax.Array) -> tuple[jax.Array, PyTree]:
        row = jax.tree.map(lambda array: array[place], rows)
        own_key = jax.random.fold_in(key, place) if private.dropout else None  # type: ignore[arg-type]
        loss, gradient = jax.value_and_grad(private.loss_of)(params, row, own_key, frozen)
        return loss, jax.tree.map(
            lambda g: g.astype(jnp.promote_types(g.dtype, "float32")), gradient
        )

    def of_a_unit(first: jax.Array) -> tuple[jax.Array, PyTree]:
        """The mean over its rows. One that is not finite is left out, and spoils no other."""

        def with_row(offset: jax.Array, total: PyTree) -> PyTree:
            own = of_a_row(first + offset)
            is_sound = jnp.isfinite(optax.tree.norm(own))
            return jax.tree.map(lambda a, b: a + jnp.where(is_sound, b, 0), total, own)

        zeros = optax.tree.zeros_like(jax.eval_shape(of_a_row, first))
        total = jax.lax.fori_loop(0, lengths[first], with_row, zeros)  # type: ignore[index]
        return jax.tree.map(lambda leaf: leaf / jnp.maximum(lengths[first], 1), total)  # type: ignore[index]

    def clipped(place: jax.Array, is_padding: jax.Array) -> tuple[PyTree, jax.Array]:
        loss, gradient = of_a_row(place) if lengths is None else of_a_unit(place)
        # One that is not finite counts as zero in silence, as an error would give it away.
        is_void = is_padding | ~jnp.isfinite(optax.tree.norm(gradient))
        gradient = clip_pytree(gradient, private.clip, nan_safe=False, return_zero=is_void)[0]
        return gradient, jnp.where(is_void | ~jnp.isfinite(loss), 0, loss)

    count, places = chosen.sum(), jnp.flatnonzero(chosen, size=len(chosen) + at_once)

    def part(number: jax.Array) -> tuple[PyTree, jax.Array]:
        own = jax.lax.dynamic_slice_in_dim(places, number * at_once, at_once)
        padding = number * at_once + jnp.arange(at_once) >= count
        each = jax.vmap(clipped)(own, padding)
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

    rows, frozen = jax.tree.leaves(examples)[0].shape[1], private.frozen and private.frozen.weights
    secret = _from_the_system(private, params, rows) if private.is_secret else None

    def one(
        params: PyTree,
        examples: PyTree,
        count: jax.Array,
        key: jax.Array,
        is_paid: jax.Array,
        secret: PyTree,
    ) -> PyTree:
        sampling, noising = jax.random.split(key)
        chosen = (
            secret[0] if secret else jax.random.bernoulli(sampling, private.sampling_rate, (rows,))
        )
        chosen &= (jnp.arange(rows) < count) & is_paid
        total, loss = clipped_sum(
            private, params, examples, chosen, jax.random.fold_in(key, 2), frozen
        )
        draws = (
            optax.tree.cast_like(secret[1], total)
            if secret
            else optax.tree.random_like(noising, total)
        )
        sampled = (chosen & (examples.lengths > 0) if private.unit else chosen).sum()
        return total, optax.tree.scale(is_paid, draws), loss / jnp.maximum(sampled, 1)

    on_a_cpu = jax.default_backend() == "cpu"
    given = params, examples, counts, keys, steps < private.steps, secret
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


def _from_the_system(private: Private, params: PyTree, rows: int) -> tuple[jax.Array, PyTree]:
    """The sample and the noise of each agent on this device."""
    agents = len(jax.tree.leaves(params)[0])
    noise = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, np.float32), params)

    def draw() -> tuple[np.ndarray, PyTree]:
        chosen = randomness.uniform(agents, rows) < private.sampling_rate
        return chosen, jax.tree.map(lambda leaf: randomness.normal(*leaf.shape).astype("f"), noise)

    return io_callback(draw, (jax.ShapeDtypeStruct((agents, rows), bool), noise))


def clipped_scores(
    private: Private, score: Callable[..., jax.Array], params: PyTree, examples: PyTree
) -> np.ndarray:
    """The sum of the scores, each within 0 and 1, and their number. A unit's score is its mean."""
    rows, lengths = examples if private.unit else (examples, None)
    frozen = {"frozen": private.frozen.weights} if private.frozen else {}

    @jax.jit
    def of_all(params: PyTree, rows: PyTree, frozen: PyTree) -> jax.Array:
        return jax.lax.map(functools.partial(score, params, **frozen), rows, batch_size=64)

    scores = np.asarray(of_all(params, rows, frozen), float)
    if scores.ndim != 1:
        raise ValueError("The function for `validate` must return one number for an example.")
    scores = np.nan_to_num(scores, nan=1).clip(0, 1)
    if lengths is not None:
        firsts = np.flatnonzero(lengths)
        scores = np.add.reduceat(scores, firsts) / lengths[firsts]
    return np.array([scores.sum(), len(scores)])
