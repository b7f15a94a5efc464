"""Data-parallel training with any optimizer: an exact all-reduce, and PowerSGD's low-rank one."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lead_jax._core.inner import WithInner, averaged
from lead_jax._core.optimizer import decentralized
from lead_jax._utils import checks
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import ring


@dataclasses.dataclass(frozen=True)
class AllReduce(Rule[tuple[()]]):
    needs_everyone = True

    def step(
        self, x: Rows, g: Rows, state: tuple[()], hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, tuple[()]]:
        return mixer.average(g), state


class PowerSgdState(NamedTuple):
    error: Rows
    q: Rows


@dataclasses.dataclass(frozen=True)
class PowerSgd(Rule[PowerSgdState]):
    rank: int
    needs_everyone = True

    def init(self, x: Rows, mixer: Mixer) -> PowerSgdState:
        if (sides := self._sides(mixer)) is None:
            return PowerSgdState(x[:, :0], x[:, :0])
        q = np.random.default_rng(0).normal(size=sides[1] * self.rank)
        return PowerSgdState(jnp.zeros_like(x), jnp.tile(jnp.asarray(q, x.dtype), (len(x), 1)))

    def step(
        self, x: Rows, g: Rows, state: PowerSgdState, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, PowerSgdState]:
        if (sides := self._sides(mixer)) is None:
            return mixer.average(g), state

        def average(factors: jax.Array) -> jax.Array:
            return mixer.average(factors.reshape(len(g), -1)).reshape(factors.shape)

        matrix = (g + state.error).reshape(len(g), *sides)
        p = jnp.linalg.qr(average(matrix @ state.q.reshape(len(g), -1, self.rank)))[0]
        q = average(matrix.mT @ p)
        mean = (p @ q.mT).reshape(g.shape)
        q = q.reshape(len(g), -1)
        # A zero gradient must not wipe out the next step's start.
        q = jnp.where((q == 0).all(axis=1, keepdims=True), state.q, q)
        return mean, PowerSgdState(g + state.error - mean, q)

    def _sides(self, mixer: Mixer) -> tuple[int, int] | None:
        sides = math.prod(mixer.shape[:-1]), math.prod(mixer.shape[-1:])
        return sides if self.rank * sum(sides) < math.prod(sides) else None


def power_sgd(
    inner: optax.GradientTransformation,
    agents: int,
    *,
    rank: int | None = None,
    seed: int = 0,
    axis_name: str | None = None,
) -> WithInner:
    """PowerSGD (Vogels, Karimireddy and Jaggi, 2019). Start all agents at the same parameters.

        M = G + E,    P = orthonormal(mean(MQ)),    Q⁺ = mean(MᵀP),    E⁺ = M - PQ⁺ᵀ

    Every agent gives PQ⁺ᵀ to its optimizer as the gradient. The two means are all-reduces. Vectors,
    and matrices too small to gain, are averaged whole.

    Args:
        inner: One agent's optax optimizer, with its schedules and masks.
        agents: The number of agents.
        rank: The columns of P and Q. By default 1.
        seed: Unused, as nothing is drawn.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.power_sgd(optax.sgd(0.1), 4)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    return _averaged(
        PowerSgd(checks.integer("rank", 1 if rank is None else rank, 1)),
        inner,
        agents,
        seed,
        axis_name,
    )


def all_reduce(
    inner: optax.GradientTransformation,
    agents: int,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> WithInner:
    """The yardstick: each agent gives its optimizer the exact mean gradient, in every step.

    Start all agents at the same parameters. Each sends 2(n - 1)/n models a step.

    Args:
        inner: One agent's optax optimizer, with its schedules and masks.
        agents: The number of agents.
        seed: Unused, as nothing is drawn.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.all_reduce(optax.adam(0.1), 4)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    return _averaged(AllReduce(), inner, agents, seed, axis_name)


def _averaged(
    rule: Rule, inner: optax.GradientTransformation, agents: int, seed: int, axis_name: str | None
) -> WithInner:
    outer = decentralized(rule, ring(agents), compressor=identity(), seed=seed, axis_name=axis_name)
    return averaged(outer._settings, inner)
