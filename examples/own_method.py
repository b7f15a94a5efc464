"""A method of your own: lead-jax run --algorithm lead,examples/own_method.py:dcd_sgd

DCD-SGD (Tang et al., 2018) sends the change to its parameters:  X⁺ = X + Q(WX - ηG - X).
"""

import dataclasses
from typing import Any

import jax

import lead_jax


@dataclasses.dataclass(frozen=True)
class DcdSgd(lead_jax.Rule):
    def init(self, x: jax.Array, mixer: lead_jax.Mixer) -> Any:
        return 0 * x  # MX, which is zero as long as all agents start alike.

    def step(
        self, x: jax.Array, g: jax.Array, mixed: Any, hyper: Any, mixer: lead_jax.Mixer
    ) -> tuple[jax.Array, Any]:
        q, mixed_q = mixer.send(-mixed - hyper["learning_rate"] * g)
        return x + q, mixed + mixed_q


def dcd_sgd(learning_rate: Any, topology: Any, compressor: Any = None, seed: int = 0) -> Any:
    return lead_jax.decentralized(
        DcdSgd(), topology, compressor=compressor, seed=seed, learning_rate=learning_rate
    )
