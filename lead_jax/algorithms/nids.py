"""NIDS: LEAD without compression."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from lead_jax._engine.method import Hyper, Rule
from lead_jax._engine.mixer import Mixer
from lead_jax.algorithms._dual import dual_gain
from lead_jax.compression import identity
from lead_jax.optimizer import Optimizer, decentralized
from lead_jax.topology import Topology


class NidsState(NamedTuple):
    d: Any


@dataclasses.dataclass(frozen=True)
class Nids(Rule):
    dual = "d"

    def init(self, x: jax.Array, mixer: Mixer) -> NidsState:
        return NidsState(d=jnp.zeros_like(x))

    def step(
        self, x: jax.Array, g: jax.Array, state: NidsState, hyper: Hyper, mixer: Mixer
    ) -> tuple[jax.Array, NidsState]:
        eta = hyper["learning_rate"]
        y = x - eta * (g + state.d)
        _, mixed = mixer.send(y)
        return y - mixed / 2, NidsState(state.d + dual_gain(eta, mixer) / 2 * mixed)


def nids(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """NIDS (Li, Shi and Yan, 2019), also known as D² and Exact Diffusion.

        X⁺ = (I + W)/2 · (2X - X⁻ - ηG + ηG⁻)

    It is computed as LEAD with no compression and γ = 1, so rounding does not accumulate.
    The arguments are those of `lead`.
    """
    return decentralized(
        Nids(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
