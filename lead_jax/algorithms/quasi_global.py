"""Quasi-global momentum: DGD, with momentum on each agent's own movement after mixing."""

import dataclasses

import jax.numpy as jnp
import optax

from lead_jax._core.optimizer import Optimizer, decentralized
from lead_jax._utils import checks
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import Topology


@dataclasses.dataclass(frozen=True)
class QuasiGlobal(Rule[Rows]):
    takes_prox = False

    def init(self, x: Rows, mixer: Mixer) -> Rows:
        return jnp.zeros_like(x)

    def step(self, x: Rows, g: Rows, p: Rows, hyper: Hyper, mixer: Mixer) -> tuple[Rows, Rows]:
        eta, beta = hyper["learning_rate"], hyper["beta"]
        new = mixer.pull(x - eta * (beta * p + g))
        return new, beta * p + (1 - beta) * jnp.where(eta > 0, 1 / eta, 0) * (x - new)


def quasi_global(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    beta: float = 0.9,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """QG-DSGDm (Lin, Karimireddy, Stich and Jaggi, 2021, arXiv 2102.04761), uncompressed.

        X⁺ = W(X - η(βP + G)),    P⁺ = βP + (1 - β)(X - X⁺)/η

    Args:
        learning_rate: η, a number or a schedule.
        topology: The agents' graph.
        beta: β in [0, 1), the momentum.
        seed: Fixes the schedule of failures, if there is one.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.quasi_global(0.1, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    checks.number("beta", beta, 0, 1)
    return decentralized(
        QuasiGlobal(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
        beta=beta,
    )
