"""The yardstick: data-parallel SGD with an exact all-reduce."""

import dataclasses

import optax

from lead_jax._core.optimizer import Optimizer, decentralized
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import Topology


@dataclasses.dataclass(frozen=True)
class Centralized(Rule[tuple[()]]):
    needs_everyone = True

    def step(
        self, x: Rows, g: Rows, state: tuple[()], hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, tuple[()]]:
        return x - hyper["learning_rate"] * mixer.average(g), state


def centralized(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """Plain SGD on the mean of all agents' gradients. Start all agents at the same parameters.

    Only the topology's size matters. The bytes are an all-reduce's: each agent sends
    2(n - 1)/n models a step.

    Args:
        learning_rate: η, a number or a schedule.
        topology: The agents' graph.
        seed: Fixes the dither, and the schedule of failures if there is one.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.centralized(0.1, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    return decentralized(
        Centralized(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
