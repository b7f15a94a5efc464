"""SparseLoCo: DiLoCo with sparse messages, and error feedback in the place of momentum."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax

from lead_jax._core.inner import WithInner
from lead_jax._core.lengths import Lengths
from lead_jax._core.optimizer import decentralized
from lead_jax._core.periods import Period, periodic
from lead_jax._utils import checks
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression._sparse import ChunkedTopK
from lead_jax.topology import complete


class SparseLocoState(NamedTuple):
    anchor: Rows  # Where the period began.
    error: Rows


@dataclasses.dataclass(frozen=True)
class SparseLoco(Rule[SparseLocoState]):
    needs_everyone = True

    def init(self, x: Rows, mixer: Mixer) -> SparseLocoState:
        return SparseLocoState(x, jnp.zeros_like(x))

    def step(
        self, y: Rows, _: Rows, state: SparseLocoState, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, SparseLocoState]:
        error = hyper["error_decay"] * state.error + (y - state.anchor)
        q, mixed = mixer.send(error)  # On the complete graph, Q - MQ is the mean.
        x = state.anchor + hyper["outer_rate"] * (q - mixed)
        return x, SparseLocoState(x, error - q)


def sparse_loco(
    inner: optax.GradientTransformation,
    agents: int,
    every: int = 20,
    *,
    fraction: float = 1 / 32,
    outer_rate: float = 1.0,
    error_decay: float = 0.95,
    seed: int = 0,
    axis_name: str | None = None,
) -> WithInner:
    """SparseLoCo (Sarfi et al., 2025, arXiv 2508.15706). Start all agents at the same parameters.

    Each agent takes `every` steps of its own optimizer, from X to Y. Then:

        E ← βE + (Y - X),    Q = top-k(E) at 2 bits,    E ← E - Q,    X⁺ = X + ν · mean(Q)

    Top-k is taken in chunks of 4,096 entries. Sparse messages cannot be summed on their way, so
    each agent sends its own to all the others. The mean is over all agents. The authors' code
    divides by the number that chose a coordinate, so its ν is not this one.

    Args:
        inner: One agent's optax optimizer, with its schedules and masks.
        agents: The number of agents.
        every: The steps in a period.
        fraction: The share of the entries that is sent.
        outer_rate: ν.
        error_decay: β in [0, 1].
        seed: Unused, as nothing is drawn.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.sparse_loco(optax.sgd(0.1), 4, every=5)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    checks.number("fraction", fraction, 0, 1, "(]")
    checks.number("outer_rate", outer_rate, 0, ends="()")
    checks.number("error_decay", error_decay, 0, 1, "[]")
    outer = decentralized(
        SparseLoco(),
        complete(agents),
        compressor=ChunkedTopK(float(fraction)),
        seed=seed,
        axis_name=axis_name,
        outer_rate=outer_rate,
        error_decay=error_decay,
    )
    return periodic(outer._settings, Period(inner, Lengths(every)))
