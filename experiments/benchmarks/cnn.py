"""A whole CNN step for 8 agents, beside plain optax SGD on the same 8 batches."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

import lead_jax
from experiments.benchmarks.timing import compare, iterate
from lead_jax._problems.networks import SmallCnn


class PlainCnn(nn.Module):
    """A network as a user would write it, with flax's own convolution."""

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        x = images / np.float32(255)
        for channels in (16, 32, 64):
            x = nn.relu(nn.GroupNorm(4)(nn.Conv(channels, (3, 3), 2)(x)))
        return nn.Dense(10)(x.reshape(len(x), -1))


def measure(title: str, model: nn.Module) -> None:
    rng = np.random.default_rng(0)
    data = rng.integers(0, 256, (8, 64, 32, 32, 3), np.uint8), rng.integers(0, 10, (8, 64))
    params, sgd = model.init(jax.random.key(0), data[0][0]), optax.sgd(0.01)

    def loss(params: Any, batch: Any) -> jax.Array:
        scores = model.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()

    def sgd_step(params: Any, batches: Any) -> Any:
        grads = jax.grad(lambda p: sum(loss(p, b) for b in batches) / len(batches))(params)
        return optax.apply_updates(params, sgd.update(grads, sgd.init(params))[0])

    state = lead_jax.init_state(loss, params, data, lead_jax.lead(0.01, lead_jax.topology.ring(8)))
    joined = [[array.reshape(-1, *array.shape[2:]) for array in data]]
    contenders = {
        "optax.sgd, the batches joined": iterate(sgd_step, params, jax.device_put(joined)),
        "optax.sgd, the batches in turn": iterate(
            sgd_step, params, jax.device_put(list(zip(*data, strict=True)))
        ),
        "lead_step": iterate(lambda s, k: lead_jax.lead_step(s, k)[0], state, jax.random.key(0)),
    }
    plain, _, ours = (run() for run in contenders.values())
    mean = lead_jax.mean_model(ours.params)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), plain, mean)
    compare(f"A step of {title}, 8 batches of 64", contenders, repeats=25)


def main() -> None:
    measure("the library's small CNN", SmallCnn(10))
    measure("the same layers with nn.Conv", PlainCnn())
