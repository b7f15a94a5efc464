"""The update with packing, ppermute and unpacking, beside the stacked one."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import lead_jax
from experiments.benchmarks.timing import Contender, compare, iterate
from experiments.benchmarks.update import ETA, RING, SIZE, ours, random_tree, update_step


def on_devices(devices: int) -> Contender:
    mesh, agents = Mesh(np.array(jax.devices()[:devices]), ("agents",)), PartitionSpec("agents")
    tx = lead_jax.lead(ETA, RING, axis_name="agents")
    trees = [random_tree([(SIZE,)], seed) for seed in (0, 1)]
    params, grads = jax.device_put(trees, NamedSharding(mesh, agents))
    shard = jax.shard_map(mesh=mesh, in_specs=agents, out_specs=agents)
    return iterate(shard(update_step(tx)), (grads, jax.jit(shard(tx.init))(params)), params)


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    contenders = {"stacked": ours([(SIZE,)]), "2 devices, 4 agents each": on_devices(2)}
    stacked, sharded = (run()[0][0] for run in contenders.values())
    np.testing.assert_allclose(sharded, stacked, atol=1e-6)
    compare("The update, 8 agents × 4M float32, 2 bits", contenders)
