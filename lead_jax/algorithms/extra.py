"""EXTRA: DGD with a correction that sums past disagreement."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax

from lead_jax._core.optimizer import Optimizer, decentralized
from lead_jax.algorithms._shared import dual_gain
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import Topology


class ExtraState(NamedTuple):
    d: Rows


@dataclasses.dataclass(frozen=True)
class Extra(Rule[ExtraState]):
    dual_field = "d"

    def init(self, x: Rows, mixer: Mixer) -> ExtraState:
        return ExtraState(d=jnp.zeros_like(x))

    def step(
        self, x: Rows, g: Rows, state: ExtraState, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, ExtraState]:
        eta = hyper["learning_rate"]
        _, mixed = mixer.send(x)
        d = state.d + dual_gain(eta, mixer) / 2 * mixed
        return x - mixed - eta * (g + state.d), ExtraState(d)


def extra(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """EXTRA (Shi, Ling, Wu and Yin, 2015), uncompressed.

        X¹ = WX⁰ - ηG⁰,    X⁺ = (I + W)/2 · (2X - X⁻) - η(G - G⁻)

    It is computed in its summed form, with one message a step.

    Args:
        learning_rate: η, a number or a schedule.
        topology: The agents' graph.
        seed: Fixes the dither, and the schedule of failures if there is one.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.extra(0.1, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    return decentralized(
        Extra(),
        topology,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
    )
