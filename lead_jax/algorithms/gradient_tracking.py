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

    Args:
        learning_rate: η, a number or a schedule.
        topology: The agents' graph.
        seed: Fixes the dither, and the schedule of failures if there is one.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.gradient_tracking(0.1, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    return decentralized(
        GradientTracking(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
