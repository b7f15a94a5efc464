"""A flax linen loop with TrainState, dropout and BatchNorm. Changed lines are marked LEAD."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax
from flax.training.train_state import TrainState

import lead_jax

AGENTS = 8


class Net(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        x = nn.relu(nn.BatchNorm(not train, momentum=0.9)(nn.Dense(32)(x)))
        return nn.Dense(2)(nn.Dropout(0.1, deterministic=not train)(x))


def loss_fn(params: Any, stats: Any, x: jax.Array, y: jax.Array, key: jax.Array) -> Any:
    variables = {"params": params, "batch_stats": stats}
    scores, new = Net().apply(variables, x, True, rngs={"dropout": key}, mutable="batch_stats")
    return optax.softmax_cross_entropy_with_integer_labels(scores, y).mean(), new["batch_stats"]


@jax.jit
def train_step(state: TrainState, stats: Any, x: jax.Array, y: jax.Array) -> Any:
    keys = jax.random.split(jax.random.key(state.step), AGENTS)  # LEAD: a key for each agent.
    grad_fn = lead_jax.value_and_grad(loss_fn, has_aux=True)  # LEAD
    (_, stats), grads = grad_fn(state.params, stats, x, y, keys)
    return state.apply_gradients(grads=grads), stats


def batch(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    x = rng.normal(size=(*shape, 4))
    return x, (x[..., 0] * x[..., 1] > 0).astype(int)


rng = np.random.default_rng(0)
variables = lead_jax.replicate(Net().init(jax.random.key(0), batch(1)[0], False), AGENTS)  # LEAD
tx = lead_jax.lead(0.2, lead_jax.topology.ring(AGENTS))  # LEAD
state = TrainState.create(apply_fn=Net().apply, params=variables["params"], tx=tx)
stats = variables["batch_stats"]
for _ in range(300):
    state, stats = train_step(state, stats, *batch(AGENTS, 32))  # LEAD: a batch for each agent.

x, y = batch(1000)
merged = lead_jax.mean_model({"params": state.params, "batch_stats": stats})  # LEAD
print(f"accuracy {np.mean(np.argmax(Net().apply(merged, x, False), axis=1) == y):.3f}")
print(f"bytes sent {lead_jax.bytes_sent(state.opt_state):,}")
