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
