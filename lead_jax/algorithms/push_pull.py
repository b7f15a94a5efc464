"""Push-Pull: gradient tracking on a directed graph."""

import dataclasses

import jax.numpy as jnp
import optax

from lead_jax._core.optimizer import Optimizer, decentralized
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import Topology


@dataclasses.dataclass(frozen=True)
class PushPull(Rule[Rows]):
    takes_directed = True
    takes_prox = False

    def init(self, x: Rows, mixer: Mixer) -> Rows:
        return jnp.zeros_like(x)  # The last pushed Y, less the last gradient.

    def step(self, x: Rows, g: Rows, rest: Rows, hyper: Hyper, mixer: Mixer) -> tuple[Rows, Rows]:
        y = rest + g
        return mixer.pull(x - hyper["learning_rate"] * y), mixer.push(y) - g


def push_pull(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """Push-Pull (Pu, Shi, Xu and Nedić, 2021), uncompressed, with two messages a step.

        X⁺ = R(X - ηY),    Y⁺ = CY + G⁺ - G,    Y⁰ = G⁰

    R and C are the matrices of `Mixer.pull` and `Mixer.push`. It reaches the exact optimum.

    Args:
        learning_rate: η, a number or a schedule.
        topology: The agents' graph, directed or not.
        seed: Fixes the schedule of failures, if there is one.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.push_pull(0.1, lead_jax.topology.directed_ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    return decentralized(
        PushPull(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
