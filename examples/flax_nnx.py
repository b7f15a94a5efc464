"""A flax NNX loop with nnx.Optimizer, dropout and BatchNorm. Changed lines are marked LEAD."""

import jax
import numpy as np
import optax
from flax import nnx

import lead_jax

AGENTS = 8


class Net(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.hidden, self.out = nnx.Linear(4, 32, rngs=rngs), nnx.Linear(32, 2, rngs=rngs)
        self.norm = nnx.BatchNorm(32, momentum=0.9, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.out(self.dropout(nnx.relu(self.norm(self.hidden(x)))))


def loss_fn(model: Net, x: jax.Array, y: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(model(x), y).mean()


@nnx.jit
def train_step(model: Net, optimizer: nnx.Optimizer, x: jax.Array, y: jax.Array) -> None:
    optimizer.update(model, nnx.vmap(nnx.grad(loss_fn))(model, x, y))  # LEAD: vmap.


def batch(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    x = rng.normal(size=(*shape, 4))
    return x, (x[..., 0] * x[..., 1] > 0).astype(int)


rng = np.random.default_rng(0)
keys = jax.random.split(jax.random.key(0), AGENTS)  # LEAD: the same weights, and own dropout.
model = nnx.vmap(lambda key: Net(nnx.Rngs(params=0, dropout=key)))(keys)
tx = lead_jax.lead(0.2, lead_jax.topology.ring(AGENTS))  # LEAD
optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
for _ in range(300):
    train_step(model, optimizer, *batch(AGENTS, 32))  # LEAD: a batch for each agent.

x, y = batch(1000)
merged = lead_jax.mean_model(model)  # LEAD
merged.eval()
print(f"accuracy {np.mean(merged(x).argmax(axis=1) == y):.3f}")
print(f"bytes sent {lead_jax.bytes_sent(optimizer.opt_state):,}")
