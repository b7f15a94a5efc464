"""Stochastic gradient push: push-sum gossip, which needs no link to work both ways."""

import dataclasses

import jax.numpy as jnp
import optax

from lead_jax._core.optimizer import Optimizer, decentralized
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import Topology


@dataclasses.dataclass(frozen=True)
class Sgp(Rule[Rows]):
    takes_directed = True
    takes_prox = False

    def init(self, x: Rows, mixer: Mixer) -> Rows:
        return jnp.ones((len(x), 1), x.dtype)

    def step(self, z: Rows, g: Rows, w: Rows, hyper: Hyper, mixer: Mixer) -> tuple[Rows, Rows]:
        x, w = mixer.push(w * z - hyper["learning_rate"] * g), mixer.push(w)
        return x / w, w


def sgp(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """Stochastic gradient push (Assran, Loizou, Ballas and Rabbat, 2019), uncompressed.

        X⁺ = C(X - ηG),    w⁺ = Cw,    Z⁺ = X⁺ / w⁺

    C is the matrix of `Mixer.push`. The parameters are Z, at which G is taken, and w travels once
    for each leaf. Where the agents' data differ, it stalls at a distance of order η.

    Args:
        learning_rate: η, a number or a schedule.
        topology: The agents' graph, directed or not.
        seed: Fixes the schedule of failures, if there is one.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.sgp(0.1, lead_jax.topology.directed_ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    return decentralized(
        Sgp(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
