"""Gradient tracking: gossip the parameters, and an estimate of the mean gradient."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax

from lead_jax._core.optimizer import Optimizer, decentralized
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import Topology


class TrackingState(NamedTuple):
    offset: Rows  # WV - G, to which the next gradient is added.


@dataclasses.dataclass(frozen=True)
class GradientTracking(Rule[TrackingState]):
    dual_field = "offset"
    takes_prox = False

    def init(self, x: Rows, mixer: Mixer) -> TrackingState:
        return TrackingState(offset=jnp.zeros_like(x))

    def step(
        self, x: Rows, g: Rows, state: TrackingState, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, TrackingState]:
        v = g + state.offset
        _, mixed_x = mixer.send(x)
        _, mixed_v = mixer.send(v)
        return x - mixed_x - hyper["learning_rate"] * v, TrackingState(state.offset - mixed_v)


def gradient_tracking(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """Gradient tracking, or DIGing (Nedić, Olshevsky and Shi, 2017): two uncompressed messages.

        X⁺ = WX - ηV,    V⁺ = WV + G⁺ - G,    V⁰ = G⁰

    The arguments are those of `lead`.
    """
    return decentralized(
        GradientTracking(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
