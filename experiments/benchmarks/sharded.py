"""The update with packing, ppermute and unpacking, beside the stacked one."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import lead_jax
from experiments.benchmarks.timing import compare
from experiments.benchmarks.update import ETA, RING, random_tree, size, stepping


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    tx, trees = lead_jax.lead(ETA, RING), [random_tree([(size(),)], seed) for seed in (0, 1)]
    halves = NamedSharding(Mesh(np.array(jax.devices()[:2]), ("agents",)), PartitionSpec("agents"))
    contenders = {
        "stacked": stepping(tx, *trees),
        "2 devices, 4 agents each": stepping(tx, *jax.device_put(trees, halves)),
    }
    stacked, sharded = (run()[0][0] for run in contenders.values())
    np.testing.assert_allclose(sharded, stacked, atol=1e-6)
    compare(f"Update and apply, 8 agents × {size():,} float32, 2 bits", contenders)
