"""A private run's settings, the noise that they call for, and the guarantee that it gives."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from lead_jax._privacy import accounting
from lead_jax._privacy.accounting import Release
from lead_jax._utils import checks
from lead_jax.base import PyTree

CLIP, RATIO, COLLUDERS = 1.0, 2.0, 1
LEAST_EPSILON, MOST_EPSILON, LEAST_DELTA = 1e-3, 100, 1e-12


@dataclasses.dataclass(frozen=True)
class Private:
    """From `private`. `beside` are releases that the same ε must also pay for."""

    loss: Callable[[PyTree, PyTree], jax.Array]
    epsilon: float
    delta: float
    steps: int
    batch_size: float
    examples: float
    clip: float
    noise: str
    colluders: int
    ratio: float
    beside: tuple[Release, ...] = ()

    def mean_loss(self, params: PyTree, batch: PyTree) -> jax.Array:
        """For a simulation's curves. It has no noise, so the object itself cannot be called."""
        losses = jax.vmap(self.loss, (None, 0))(params, batch)
        return jnp.where(jnp.isfinite(losses), losses, 0).mean()

    @property
    def sampling_rate(self) -> float:
        return min(1.0, float(f"{self.batch_size / self.examples:.6g}"))

    @property
    def multiplier(self) -> float:
        """Z, which a trusted centre would add to the sum over all agents."""
        given = self.epsilon, self.delta, self.sampling_rate, self.steps, self.beside
        return accounting.multiplier_for(*given)

    def release(self, steps: int) -> Release:
        return Release(self.sampling_rate, self.multiplier, steps)

    def steps_and_others(self, spent: Sequence[Release]) -> tuple[int, list[Release]]:
        """Its own steps among these releases, and the rest, such as a scaling's."""
        kind = self.release(0).kind
        steps = sum(own.steps for own in spent if own.kind == kind)
        return steps, [own for own in spent if own.kind != kind]

    def honest(self, agents: int) -> int:
        return honest(self.noise, agents, self.colluders)

    def own_multiplier(self, agents: int) -> float:
        """Of the noise that an agent draws alone, while all `agents` are there."""
        if self.noise == "central":
            return self.multiplier / math.sqrt(agents)
        h = self.honest(agents)
        return self.multiplier * math.sqrt(1 / h + (1 - 1 / h) / (1 + h * self.ratio**2))

    def pair_multiplier(self, agents: int) -> float:
        return self.ratio * self.own_multiplier(agents) * (self.honest(agents) > 1)

    def settings(self) -> dict[str, Any]:
        """What all sites must have alike."""
        own = {name: value for name, value in vars(self).items() if name not in ("loss", "beside")}
        return own | {"noise multiplier": self.multiplier}

    def guarantee(self, agents: int, spent: Sequence[Release] | None = None) -> dict[str, Any]:
        """As a result states it. By default all steps have been taken."""
        spent = [*self.beside, self.release(self.steps)] if spent is None else spent
        steps, others = self.steps_and_others(spent)
        found = {
            "epsilon": accounting.epsilon_of(spent, self.delta, self.epsilon),
            "delta": self.delta,
            "noise": self.noise,
            "noise_multiplier": self.multiplier,
            "sampling_rate": self.sampling_rate,
            "steps": steps,
            "clip": self.clip,
        }
        for own in others:
            found |= {"scaling_multiplier": own.noise_multiplier, "scaling_rounds": own.steps}
        against = "everyone else, even all other members together"
        if self.noise == "central":
            against = "everyone but a trusted centre, which sees each site's gradients"
        elif self.noise == "shared":
            own_multiplier = self.own_multiplier(agents)
            found |= {
                "honest": self.honest(agents),
                "ratio": self.ratio,
                "own_multiplier": own_multiplier,
            }
            members = (
                f"any {self.colluders} of the members together"
                if self.colluders > 1
                else "any one member"
            )
            against = f"outsiders, and {members}" if self.colluders else "outsiders, and no member"
        return found | {"unit": "one row", "against": against}

    def require_fit(self, params: PyTree, state: PyTree, rows: float) -> None:
        """Raises at what would void the guarantee. `state` is what a model keeps untrained."""
        names = (
            jax.tree_util.keystr(path).lower() for path, _ in jax.tree.leaves_with_path(params)
        )
        if state is not None or any("batchnorm" in n or "batch_stats" in n for n in names):
            raise ValueError(
                "BatchNorm's statistics, and any other state that is not trained, come from the"
                " rows with no noise, and would void the guarantee. Use GroupNorm or LayerNorm."
            )
        require_small(self.delta, rows)


def honest(noise: str, agents: int, colluders: int) -> int:
    """The agents on whose noise one of them may rely, itself among them."""
    return max(1, agents - colluders) if noise == "shared" else 1


def require_small(delta: float, rows: float) -> None:
    if delta * rows >= 1 - 1e-9:
        raise ValueError(
            f"A delta of {delta:g} is one over the number of rows ({rows:,.0f}) or more, which"
            f" would allow a row to be published whole. Use {default_delta(rows):g} or less."
        )


def default_delta(rows: float) -> float:
    return 10.0 ** -max(5, math.floor(math.log10(max(rows, 1))) + 1)


def private(
    loss: Callable[[PyTree, PyTree], jax.Array],
    epsilon: float,
    delta: float,
    *,
    steps: int,
    batch_size: float,
    examples: float,
    clip: float = CLIP,
    noise: str = "shared",
    colluders: int = COLLUDERS,
    ratio: float = RATIO,
) -> Private:
    """Sampled, clipped and noised gradients, which are (ε, δ)-private for each example.

    Give the result to `init_state` in place of a loss, or to `Site` as `private`. It needs the
    extra `privacy`. A simulation draws its noise from its key, so only a `Site` keeps a secret.

    Args:
        loss: `loss(params, example)`, for one example with no batch axis.
        epsilon: For all the steps together.
        delta: Under one over the number of all agents' examples.
        steps: How many are paid for. Later steps use no example, and only mix.
        batch_size: The examples in a step, on average, for an agent that has `examples`. Every
            agent divides its sum by this.
        examples: A public figure for those of a usual agent, the same at all. Each example is in a
            step with the chance `batch_size / examples`.
        clip: The most that the norm of one example's gradient may be.
        noise: "shared" adds noise that pairs of agents cancel, and "local" protects each agent
            against all others. "central" simulates a trusted centre, for `centralized`.
        colluders: How many members may pool what they see, under shared noise.
        ratio: A pair's noise over an agent's own. More leaves less in the mean, and more to mix.

    Returns:
        An object with these settings. Its `guarantee(agents)` is a dictionary that states them.

    Examples:
        >>> data = np.random.default_rng(0).normal(0.5, 0.2, (4, 1000))  # 4 agents.
        >>> loss = lambda x, example: (x - example) ** 2 / 2
        >>> dp = lead_jax.private(loss, 1.0, 1e-5, steps=100, batch_size=100, examples=1000)
        >>> tx = lead_jax.lead(0.05, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(dp, 0.0, data, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), dp.steps)
        >>> round(float(lead_jax.mean_model(state.params)), 1), dp.guarantee(4)["against"]
        (0.5, 'outsiders, and any one member')
    """
    checks.optional_module("jax_privacy", "privacy")
    checks.number("epsilon", epsilon, LEAST_EPSILON, MOST_EPSILON, "[]")
    checks.number("delta", delta, LEAST_DELTA, 1)
    for name, value in {"examples": examples, "clip": clip, "ratio": ratio}.items():
        checks.number(name, value, 0, ends="()")
    checks.number("batch_size", batch_size, 0, examples, "(]")
    return Private(
        loss,
        float(epsilon),
        float(delta),
        checks.integer("steps", steps, 1, 10**7),
        float(batch_size),
        float(examples),
        float(clip),
        checks.choice("noise", noise, ("shared", "local", "central")),
        checks.integer("colluders", colluders, 0),
        float(ratio),
    )
