"""PowerGossip: gossip on a low-rank part of each link's difference."""

import dataclasses

import optax

from lead_jax._core.optimizer import Optimizer, decentralized
from lead_jax._utils import checks
from lead_jax.base import Hyper, Mixer, Reference, Rows, Rule
from lead_jax.compression import identity
from lead_jax.compression._low_rank import PowerStep
from lead_jax.topology import Topology


@dataclasses.dataclass(frozen=True)
class PowerGossip(Rule[Reference]):
    def init(self, x: Rows, mixer: Mixer) -> Reference:
        return mixer.zero_reference(x)

    def step(
        self, x: Rows, g: Rows, bases: Reference, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, Reference]:
        y = x - hyper["learning_rate"] * g
        for _ in range(2 if len(mixer.shape) > 1 else 1):
            mixed, bases = mixer.track(y, bases)
            y = y - hyper["gamma"] * mixed
        return y, bases


def power_gossip(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    rank: int | None = None,
    gamma: optax.ScalarOrSchedule = 1.0,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """PowerGossip (Vogels, Karimireddy and Jaggi, 2020, arXiv 2008.01425).

    After a gradient step, the ends of each link multiply their matrices by a basis P that they
    share, and trade the products:

        Q = (Y_i - Y_j)P,    Y_i ← Y_i - γ w_ij QPᵀ

    Q, made orthonormal, is the next basis, for the transposes. A step has both products. Vectors
    are gossiped once, uncompressed.

    Args:
        learning_rate: η, a number or a schedule.
        topology: The agents' graph.
        rank: The vectors in a basis. By default 1.
        gamma: γ > 0, the strength of mixing.
        seed: Fixes the first bases.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.power_gossip(0.1, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    checks.number_or_schedule("gamma", gamma, 0, ends="()")
    codec = PowerStep(1 if rank is None else checks.integer("rank", rank, 1), identity())
    return decentralized(
        PowerGossip(),
        topology,
        compressor=codec,
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
        gamma=gamma,
    )
