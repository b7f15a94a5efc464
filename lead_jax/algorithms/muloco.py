"""MuLoCo: DiLoCo round Muon, with few bits and error feedback."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lead_jax._core.inner import WithInner
from lead_jax._core.lengths import Lengths
from lead_jax._core.optimizer import decentralized
from lead_jax._core.periods import Period, periodic
from lead_jax._utils import checks
from lead_jax.algorithms._shared import nesterov, outer_hyper
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import Compressor, quantize
from lead_jax.topology import ring


class MulocoState(NamedTuple):
    anchor: Rows  # Where the period began.
    velocity: Rows
    error: Rows


@dataclasses.dataclass(frozen=True)
class Muloco(Rule[MulocoState]):
    codec: Compressor
    agents: int
    needs_everyone = True

    def init(self, x: Rows, mixer: Mixer) -> MulocoState:
        return MulocoState(x, jnp.zeros_like(x), jnp.zeros_like(x))

    def step(
        self, y: Rows, _: Rows, state: MulocoState, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, MulocoState]:
        error = hyper["error_decay"] * state.error + (y - state.anchor)
        x, velocity = nesterov(state.anchor, state.velocity, mixer.average(error, False), hyper)
        return x, MulocoState(x, velocity, error - self._as_sent(error))

    def _as_sent(self, rows: Rows) -> Rows:
        """The all-reduce compresses one part of a row for each agent."""
        width = rows.shape[1]
        padded = jnp.pad(rows, ((0, 0), (0, -width % self.agents)))
        parts = padded.reshape(len(rows) * self.agents, -1)
        sent = jax.vmap(self.codec.round_trip, (None, 0))(jax.random.key(0), parts)
        return sent.reshape(padded.shape)[:, :width]


def muloco(
    inner: optax.GradientTransformation,
    agents: int,
    every: int = 20,
    *,
    message_bits: int = 2,
    outer_rate: float = 0.7,
    outer_momentum: float = 0.6,
    error_decay: float = 0.9,
    seed: int = 0,
    axis_name: str | None = None,
) -> WithInner:
    """MuLoCo (Thérien et al., 2025, arXiv 2505.23725). Start all agents at the same parameters.

    Each agent takes `every` steps of Muon, from X to Y. Then all take DiLoCo's Nesterov step on Δ:

        E ← βE + (Y - X),    Q = quantize(E),    E ← E - Q,    Δ = mean(Q)

    The mean is an all-reduce, both of whose halves are quantized. The quantizer is this library's,
    rounded to the nearest level. Without compression, MuLoCo is `diloco(muon(...))`.

    Args:
        inner: One agent's optimizer, such as `lead_jax.muon(0.01)`.
        agents: The number of agents.
        every: The steps in a period.
        message_bits: The quantizer's.
        outer_rate: As for `diloco`.
        outer_momentum: As for `diloco`.
        error_decay: β in [0, 1].
        seed: Unused, as nothing is drawn.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.muloco(optax.sgd(0.1), 4, every=5)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 400)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    checks.number("error_decay", error_decay, 0, 1, "[]")
    codec, graph = quantize(message_bits, rounding="nearest"), ring(agents)
    outer = decentralized(
        Muloco(codec, graph.agents),
        graph,
        compressor=codec,
        seed=seed,
        axis_name=axis_name,
        error_decay=error_decay,
        **outer_hyper(outer_rate, outer_momentum),
    )
    # A small leaf would be cut into parts that are smaller than their scales.
    return periodic(outer._settings, Period(inner, Lengths(every), joined=True))
