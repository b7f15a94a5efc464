"""Check this machine's GPUs or TPUs: pmap and shard_map must agree with one device.

On a CPU it uses four virtual devices.
"""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding, PartitionSpec

import lead_jax

jax.config.update("jax_num_cpu_devices", 4)
devices = jax.device_count()


def train(agents: int, axis_name: str | None) -> Any:
    """Each agent is drawn to its own target, so all must end at the targets' mean."""
    tx = lead_jax.lead(0.5, lead_jax.topology.ring(agents), axis_name=axis_name)

    def solve(targets: jax.Array) -> jax.Array:
        def step(_: int, carry: Any) -> Any:
            updates, opt_state = tx.update(carry[0] - targets, carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), opt_state

        params = jnp.zeros_like(targets)
        return jax.lax.fori_loop(0, 200 + 10 * agents**2, step, (params, tx.init(params)))[0]

    return solve


targets = np.random.default_rng(0).normal(size=(2 * devices, 5000)).astype(np.float32)
mesh, by_agent = jax.make_mesh((devices,), ("agents",)), PartitionSpec("agents")
in_blocks = jax.jit(
    jax.shard_map(train(2 * devices, "agents"), mesh=mesh, in_specs=by_agent, out_specs=by_agent)
)
placed = jax.device_put(targets, NamedSharding(mesh, by_agent))
results = {
    "one device": jax.jit(train(2 * devices, None))(targets),
    "pmap": jax.pmap(train(devices, "agents"), "agents")(targets[:devices]),
    "shard_map": in_blocks(placed),
}
for name, params in results.items():
    error = np.abs(np.asarray(params) - targets[: len(params)].mean(axis=0)).max()
    print(f"{name}: {error:.1e} from the optimum, on {jax.default_backend()}")
    assert error < 1e-4
assert not re.search("all-gather|all-reduce", in_blocks.lower(placed).compile().as_text() or "")
print(f"All agree on {devices} devices, with no all-gather or all-reduce.")
