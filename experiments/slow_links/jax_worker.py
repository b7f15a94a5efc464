"""One host of the JAX contenders, and the problem that all contenders share."""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

import lead_jax
from experiments.slow_links import protocol
from lead_jax._problems.linear_models import cross_entropy
from lead_jax.data._choices import Columns
from lead_jax.data._load import load

RING, AGENTS = lead_jax.topology.ring(protocol.HOSTS), PartitionSpec("agents")


def loss_fn(params: Any, batch: Any) -> jax.Array:
    return cross_entropy(jax.nn.relu(batch[0] @ params[0]) @ params[1], batch[1]).mean()


def prepare(mnist: str, path: Path) -> None:
    """Save a 784-1280-10 network (1.02M parameters) and label-sorted shares."""
    dataset, rng = load(mnist, Columns()), np.random.default_rng(0)
    x, y = dataset.features.reshape(-1, 784) / np.float32(255), dataset.labels.astype(np.int32)
    order = np.argsort(y, kind="stable")[::3].reshape(protocol.HOSTS, -1)
    mixed = rng.choice(order.ravel(), 1000)
    arrays = {"x": x[order], "y": y[order], "mixed_x": x[mixed], "mixed_y": y[mixed]}
    for i, shape in enumerate([(784, 1280), (1280, 10)]):
        arrays[f"w{i}"] = (rng.normal(size=shape) / shape[0] ** 0.5).astype(np.float32)
    np.savez(path, allow_pickle=False, **arrays)


def trainer(arrays: Any, tx: Any, mesh: Mesh) -> protocol.Trainer:
    params, data = [arrays["w0"], arrays["w1"]], (arrays["x"], arrays["y"])
    held = [lead_jax.init_state(loss_fn, params, data, tx, batch_size=protocol.BATCH, mesh=mesh)]
    mixed = (arrays["mixed_x"], arrays["mixed_y"])
    advance = jax.jit(
        lambda state: lead_jax.lead_step(state, jax.random.key(0))[0], donate_argnums=0
    )
    advance = advance.lower(held[0]).compile()  # type: ignore[assignment]
    mean_loss = jax.jit(lambda params, batch: jax.vmap(loss_fn, (0, None))(params, batch).mean())

    def step() -> None:
        held[0] = jax.block_until_ready(advance(held[0]))

    return (
        step,
        lambda: float(mean_loss(held[0].params, mixed)),
        lambda: held[0].bytes_sent / protocol.HOSTS,
    )


def plain_all_reduce(arrays: Any, mesh: Mesh, host: int, rate: float) -> protocol.Trainer:
    """Data-parallel SGD with `pmean`, using none of this library."""
    rng = np.random.default_rng(host)
    x, y, mixed = arrays["x"][host], arrays["y"][host], (arrays["mixed_x"], arrays["mixed_y"])
    held, steps = [[arrays["w0"], arrays["w1"]]], [0]
    whole, sharding = PartitionSpec(), jax.NamedSharding(mesh, AGENTS)

    @jax.shard_map(mesh=mesh, in_specs=(whole, AGENTS), out_specs=whole, check_vma=False)
    def sgd(params: Any, batch: Any) -> Any:
        grads = jax.lax.pmean(jax.grad(loss_fn)(params, batch), "agents")
        return jax.tree.map(lambda p, g: p - rate * g, params, grads)

    def draw() -> Any:
        rows = rng.integers(len(y), size=protocol.BATCH)
        return jax.make_array_from_process_local_data(sharding, (x[rows], y[rows]))

    compiled, loss = jax.jit(sgd), jax.jit(loss_fn)
    compiled(compiled(held[0], draw()), draw())
    share = 2 * (protocol.HOSTS - 1) / protocol.HOSTS * sum(w.nbytes for w in held[0])

    def step() -> None:
        held[0], steps[0] = jax.block_until_ready(compiled(held[0], draw())), steps[0] + 1

    def synchronized_loss() -> float:
        multihost_utils.sync_global_devices("loss")
        return float(loss(held[0], mixed))

    return step, synchronized_loss, lambda: steps[0] * share


def main() -> None:
    arrays, host = dict(np.load(sys.argv[1])), int(sys.argv[2])
    mesh = lead_jax.distributed.initialize(f"{protocol.address(0)}:7000", protocol.HOSTS, host)
    protocol.measure("LEAD", lambda rate: trainer(arrays, lead_jax.lead(rate, RING), mesh))
    protocol.measure("JAX all-reduce", lambda rate: plain_all_reduce(arrays, mesh, host, rate))


if __name__ == "__main__":
    main()
