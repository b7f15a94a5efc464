"""A step as users write it, `tx.update` and then `optax.apply_updates`, beside `optax.adam`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lead_jax
from experiments.benchmarks.timing import Contender, compare, iterate
from lead_jax._core.optimizer import advance

AGENTS = 8
RING = lead_jax.topology.ring(AGENTS)
ETA, ALPHA, GAMMA = 0.1, 0.5, 1.0


def on_a_gpu() -> bool:
    return jax.default_backend() == "gpu"


def size() -> int:
    return 2**25 if on_a_gpu() else 2**22


def random_tree(shapes: Any, seed: int) -> Any:
    flat = (
        np.random.default_rng(seed).random(max(map(math.prod, shapes)) + AGENTS, np.float32) - 0.5
    )
    rows = [[flat[i : i + math.prod(s)].reshape(s) for i in range(AGENTS)] for s in shapes]
    return [jnp.asarray(np.stack(own)) for own in rows]


def update_step(tx: Any) -> Any:
    def step(carry: Any, grads: Any) -> Any:
        updates, state = tx.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return step


def stepping(tx: Any, params: Any, grads: Any) -> Contender:
    return iterate(update_step(tx), (params, jax.jit(tx.init)(params)), grads)


def inside_lead_step(tx: Any, params: Any, grads: Any) -> Contender:
    """What `lead_step` runs after the gradients, with the compression errors that it reports."""

    def step(carry: Any, grads: Any) -> Any:
        return advance(tx._settings, grads, carry[1], carry[0])

    return iterate(step, (params, tx.init(params), jnp.zeros(AGENTS)), grads)


def paper_lines(carry: Any, g: jax.Array) -> Any:
    x, d, h, h_w, key = carry
    key, subkey = jax.random.split(key)
    y = x - ETA * g - ETA * d
    blocks = (y - h).reshape(AGENTS, -1, 512)
    norm = jnp.abs(blocks).max(axis=2, keepdims=True)
    levels = jnp.floor(2 * jnp.abs(blocks) / norm + jax.random.uniform(subkey, blocks.shape))
    q = (norm / 2 * jnp.sign(blocks) * levels).reshape(x.shape)
    y_hat, y_hat_w = h + q, h_w + jnp.asarray(RING.matrix()) @ q
    h, h_w = (1 - ALPHA) * h + ALPHA * y_hat, (1 - ALPHA) * h_w + ALPHA * y_hat_w
    d = d + GAMMA / (2 * ETA) * (y_hat - y_hat_w)
    return x - ETA * g - ETA * d, d, h, h_w, key


def main() -> None:
    (x,), (g,) = random_tree([(size(),)], 0), random_tree([(size(),)], 1)
    lead, adam = lead_jax.lead(ETA, RING), optax.adam(ETA)
    start = (x, 0 * x, x, jnp.asarray(RING.matrix()) @ x, jax.random.key(0))
    # The dithers differ, so compare the noise round the uncompressed step, and its bias.
    exact = stepping(lead_jax.nids(ETA, RING), x, g)()[0]
    noises = [stepping(lead, x, g)()[0] - exact, jax.jit(paper_lines)(start, g)[0] - exact]
    np.testing.assert_allclose(noises[0].std(), noises[1].std(), rtol=0.01)
    np.testing.assert_allclose([jnp.mean(noise * exact) for noise in noises], 0, atol=2e-6)
    del exact, noises
    print(f"\nBackend: {lead_jax.backends(lead, x)['']}")
    contenders = {
        "optax.adam": stepping(adam, x, g),
        "lead": stepping(lead, x, g),
        "lead, inside lead_step": inside_lead_step(lead, x, g),
        "lead_adam": stepping(lead_jax.lead_adam(ETA, RING), x, g),
        "the paper's lines under jit": iterate(paper_lines, start, g),
    }
    compare(f"Update and apply, 8 agents × {size():,} float32, 2 bits", contenders)
