"""NoLoCo: DiLoCo's outer step between random pairs, with no all-reduce."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import optax

from lead_jax._core.inner import WithInner
from lead_jax._core.lengths import Lengths
from lead_jax._core.optimizer import decentralized
from lead_jax._core.periods import Period, periodic
from lead_jax._utils import checks
from lead_jax.algorithms._shared import outer_hyper
from lead_jax.algorithms.diloco import DilocoState
from lead_jax.base import Hyper, Mixer, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import Topology, sequence
from lead_jax.topology._graph import agent_count, components


@dataclasses.dataclass(frozen=True)
class Noloco(Rule[DilocoState]):
    def init(self, x: Rows, mixer: Mixer) -> DilocoState:
        return DilocoState(x, jnp.zeros_like(x))

    def step(
        self, y: Rows, _: Rows, state: DilocoState, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, DilocoState]:
        drawn = hyper["gamma"] * state.anchor
        shared = mixer.pull(hyper["outer_rate"] * (y - state.anchor) + drawn)
        velocity = hyper["outer_momentum"] * state.velocity + shared - drawn
        x = state.anchor + velocity
        return x, DilocoState(x, velocity)


def noloco(
    inner: optax.GradientTransformation,
    agents: int,
    every: int = 20,
    *,
    outer_rate: float = 0.7,
    outer_momentum: float = 0.5,
    gamma: float | None = None,
    pairings: int = 8,
    axis_name: str | None = None,
) -> WithInner:
    """NoLoCo (Kolehmainen et al., 2025, arXiv 2506.10911). Start all agents at the same parameters.

    Each agent takes `every` steps of its own optimizer, from X to Y. It then meets one other, and
    with the means taken over that pair:

        V⁺ = βV + ν · mean(Y - X) - γ(X - mean(X)),    X⁺ = X + V⁺

    The two means travel as one sum, so each agent sends one model in a period, uncompressed.

    Args:
        inner: One agent's optax optimizer, with its schedules and masks.
        agents: The number of agents. An odd one out takes the step alone.
        every: The steps in a period.
        outer_rate: ν.
        outer_momentum: β in [0, 1).
        gamma: γ > 0, the pull towards the partner. By default ν, as in the authors' code.
        pairings: The random pairings that are drawn, and then used in turn. Each is compiled.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.noloco(optax.sgd(0.1), 4, every=5, pairings=3)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 400)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    hyper = outer_hyper(outer_rate, outer_momentum)
    if gamma is not None:
        checks.number("gamma", gamma, 0, ends="()")
    outer = decentralized(
        Noloco(),
        random_pairs(agent_count(agents), checks.integer("pairings", pairings, 3, 64)),
        compressor=identity(),
        axis_name=axis_name,
        gamma=outer_rate if gamma is None else gamma,
        **hyper,
    )
    return periodic(outer._settings, Period(inner, Lengths(every)))


def random_pairs(agents: int, count: int) -> Topology:
    """The first draw that connects all agents. It is the same for every seed of a study."""
    rng = np.random.default_rng(0)
    while True:
        pairs = [rng.permutation(agents)[agents % 2 :].reshape(-1, 2) for _ in range(count)]
        if len(set(components(agents, np.concatenate(pairs)))) == 1:
            return sequence(pairs, agents)
