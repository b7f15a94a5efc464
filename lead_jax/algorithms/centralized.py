"""The yardstick: data-parallel SGD with an exact all-reduce."""

import dataclasses
from typing import Any

import jax
import optax

from lead_jax._engine.method import Hyper, Rule
from lead_jax._engine.mixer import Mixer
from lead_jax.compression import identity
from lead_jax.optimizer import Optimizer, decentralized
from lead_jax.topology import Topology


@dataclasses.dataclass(frozen=True)
class Centralized(Rule):
    _all_reduce = True

    def step(
        self, x: jax.Array, g: jax.Array, state: Any, hyper: Hyper, mixer: Mixer
    ) -> tuple[jax.Array, Any]:
        return x - hyper["learning_rate"] * g, state


def centralized(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """Plain SGD on the mean of all agents' gradients. Start all agents at the same parameters.

    Only the topology's size matters. The bytes are an all-reduce's: each agent sends
    2(n - 1)/n models a step. The arguments are those of `lead`.
    """
    return decentralized(
        Centralized(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
