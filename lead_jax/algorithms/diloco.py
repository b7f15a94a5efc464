"""DiLoCo and FedAvg: many local steps, and then an all-reduce."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax

from lead_jax._core.inner import WithInner
from lead_jax._core.lengths import Lengths
from lead_jax._core.optimizer import decentralized
from lead_jax._core.periods import Period, periodic
from lead_jax.algorithms._shared import nesterov, outer_hyper
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import Compressor, identity
from lead_jax.topology import ring


class DilocoState(NamedTuple):
    anchor: Rows  # Where the period began.
    velocity: Rows


@dataclasses.dataclass(frozen=True)
class Diloco(Rule[DilocoState]):
    exact: bool
    needs_everyone = True

    def init(self, x: Rows, mixer: Mixer) -> DilocoState:
        return DilocoState(x, jnp.zeros_like(x))

    def step(
        self, y: Rows, _: Rows, state: DilocoState, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, DilocoState]:
        x, velocity = nesterov(*state, mixer.average(y - state.anchor, self.exact), hyper)
        return x, DilocoState(x, velocity)


def diloco(
    inner: optax.GradientTransformation,
    agents: int,
    every: int = 20,
    compressor: Compressor | None = None,
    *,
    outer_rate: float = 0.7,
    outer_momentum: float = 0.9,
    streaming: bool = False,
    seed: int = 0,
    axis_name: str | None = None,
) -> WithInner:
    """DiLoCo (Douillard et al., 2023, arXiv 2311.08105). Start all agents at the same parameters.

    Each agent takes `every` steps of its own optimizer, from X to Y. Then all take a Nesterov step:

        Δ = mean(Y - X),    V⁺ = βV + Δ,    X⁺ = X + ν(Δ + βV⁺)

    The mean is an all-reduce, in which each agent sends 2(n - 1)/n models.

    Args:
        inner: One agent's optax optimizer, with its schedules and masks.
        agents: The number of agents.
        every: The steps in a period.
        compressor: By default none. With `quantize(4)`, both halves of the all-reduce have 4 bits.
        outer_rate: ν.
        outer_momentum: β in [0, 1).
        streaming: As for `local_lead`.
        seed: Fixes the dither.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.diloco(optax.sgd(0.1), 4, every=5)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 400)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    outer = decentralized(
        Diloco(exact := compressor in (None, identity())),
        ring(agents),
        compressor=compressor or identity(),
        seed=seed,
        axis_name=axis_name,
        **outer_hyper(outer_rate, outer_momentum),
    )
    # A small leaf would be cut into parts that are smaller than their scales.
    return periodic(outer._settings, Period(inner, Lengths(every), streaming, joined=not exact))


def fed_avg(
    inner: optax.GradientTransformation,
    agents: int,
    every: int = 20,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> WithInner:
    """FedAvg (McMahan et al., 2017): after each period, all agents take the mean of their models.

    All agents take part in every round, and keep their inner optimizers' states. With no server,
    the mean is an all-reduce. A server would add a seventh more bytes at 8 agents.

    Args:
        inner: One agent's optax optimizer, with its schedules and masks.
        agents: The number of agents.
        every: The steps in a period.
        seed: Unused, as nothing is drawn.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.fed_avg(optax.sgd(0.1), 4, every=5)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    return diloco(
        inner, agents, every, outer_rate=1, outer_momentum=0, seed=seed, axis_name=axis_name
    )
