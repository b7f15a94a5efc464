"""The update alone, through the public optax interface."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lead_jax
from experiments.benchmarks.timing import Contender, compare, iterate

AGENTS, SIZE = 8, 2**22
RING = lead_jax.topology.ring(AGENTS)
ETA, ALPHA, GAMMA = 0.1, 0.5, 1.0


def random_tree(shapes: Any, seed: int, agents: int = AGENTS) -> Any:
    rng = np.random.default_rng(seed)
    return [jnp.asarray(rng.random((agents, *shape), np.float32) - 0.5) for shape in shapes]


def update_step(tx: Any) -> Any:
    """Each call's updates serve as the next call's gradients, which saves making new ones."""
    return lambda carry, params: tx.update(*carry, params)


def ours(shapes: Any) -> Contender:
    tx, params = lead_jax.lead(ETA, RING), random_tree(shapes, 0)
    return iterate(update_step(tx), (random_tree(shapes, 1), tx.init(params)), params)


def paper_lines(carry: Any, x: jax.Array) -> Any:
    g, d, h, h_w, key = carry
    key, subkey = jax.random.split(key)
    y = x - ETA * g - ETA * d
    blocks = (y - h).reshape(AGENTS, -1, 512)
    norm = jnp.abs(blocks).max(axis=2, keepdims=True)
    levels = jnp.floor(2 * jnp.abs(blocks) / norm + jax.random.uniform(subkey, blocks.shape))
    q = (norm / 2 * jnp.sign(blocks) * levels).reshape(x.shape)
    y_hat, y_hat_w = h + q, h_w + jnp.asarray(RING.matrix()) @ q
    h, h_w = (1 - ALPHA) * h + ALPHA * y_hat, (1 - ALPHA) * h_w + ALPHA * y_hat_w
    d = d + GAMMA / (2 * ETA) * (y_hat - y_hat_w)
    return -ETA * g - ETA * d, d, h, h_w, key


def stream(carry: Any, x: jax.Array) -> Any:
    """Reads x, G, D and H once, and writes three of them in place."""
    g, d, h = carry
    return g + x, d + 1, h + 1


def main() -> None:
    (x,), (g,) = random_tree([(SIZE,)], 0), random_tree([(SIZE,)], 1)
    start = (g, 0 * x, x, jnp.asarray(RING.matrix()) @ x, jax.random.key(0))
    # The dithers differ, so compare the noise round the uncompressed update, and its bias.
    nids = lead_jax.nids(ETA, RING)
    exact = nids.update(g, nids.init(x), x)[0]
    noises = [ours([(SIZE,)])()[0][0] - exact, jax.jit(paper_lines)(start, x)[0] - exact]
    np.testing.assert_allclose(noises[0].std(), noises[1].std(), rtol=0.01)
    np.testing.assert_allclose([jnp.mean(noise * exact) for noise in noises], 0, atol=1e-6)
    compare(
        "The update, 8 agents × 4M float32, 2 bits",
        {
            "lead_jax.lead": ours([(SIZE,)]),
            "the paper's lines under jit": iterate(paper_lines, start, x),
            "read and write the same arrays": iterate(stream, (g, 0 * x, x), x),
        },
    )
