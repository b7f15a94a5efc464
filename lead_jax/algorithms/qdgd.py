"""QDGD: DGD on quantized parameters, with damped mixing."""

import dataclasses
from typing import Any

import jax
import optax

from lead_jax import _checks
from lead_jax._engine.method import Hyper, Rule
from lead_jax._engine.mixer import Mixer
from lead_jax._engine.staging import materialize
from lead_jax.compression import Compressor
from lead_jax.optimizer import Optimizer, decentralized
from lead_jax.topology import Topology


@dataclasses.dataclass(frozen=True)
class Qdgd(Rule):
    _takes_prox = False

    def step(
        self, x: jax.Array, g: jax.Array, state: Any, hyper: Hyper, mixer: Mixer
    ) -> tuple[jax.Array, Any]:
        eta, gamma = hyper["learning_rate"], hyper["gamma"]
        q, mixed = mixer.send(x)
        # An agent knows its own x exactly. Held apart, the product rounds alike on any placement.
        pull = mixed + materialize(lambda: mixer.neighbour_weight(x) * (x - q))
        return x - gamma * pull - gamma * eta * g, state


def qdgd(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    compressor: Compressor | None = None,
    *,
    gamma: optax.ScalarOrSchedule = 0.2,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """QDGD (Reisizadeh, Mokhtari, Hassani and Pedarsani, 2019).

        x_i⁺ = (1 - γ + γw_ii) x_i + γ Σ_{j≠i} w_ij Q(x_j) - γη g_i

    The gradient's step is γη. The arguments are those of `lead`.
    """
    _checks.number_or_schedule("gamma", gamma, 0, ends="()")
    return decentralized(
        Qdgd(),
        topology,
        compressor=compressor,
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
        gamma=gamma,
    )
