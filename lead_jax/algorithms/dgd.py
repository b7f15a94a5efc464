"""DGD: average with the neighbours, and take a gradient step."""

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
class Dgd(Rule):
    def step(
        self, x: jax.Array, g: jax.Array, state: Any, hyper: Hyper, mixer: Mixer
    ) -> tuple[jax.Array, Any]:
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
    The arguments are those of `lead`.
    """
    return decentralized(
        Dgd(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
