"""DGD: average with the neighbours, and take a gradient step."""

import dataclasses

import optax

from lead_jax._core.optimizer import Optimizer, decentralized
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import Topology


@dataclasses.dataclass(frozen=True)
class Dgd(Rule[tuple[()]]):
    def step(
        self, x: Rows, g: Rows, state: tuple[()], hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, tuple[()]]:
        _, mixed = mixer.send(x)
        return x - mixed - hyper["learning_rate"] * g, state


def dgd(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """Decentralized gradient descent (Nedić and Ozdaglar, 2009), uncompressed.

        X⁺ = WX - ηG

    Where the agents' data differ, it stalls at a distance of order η.

    Args:
        learning_rate: η, a number or a schedule.
        topology: The agents' graph.
        seed: Fixes the dither, and the schedule of failures if there is one.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.dgd(0.1, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    return decentralized(
        Dgd(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
