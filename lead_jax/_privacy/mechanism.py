"""A private run's settings, the noise that they call for, and the guarantee that it gives."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from lead_jax._privacy import accounting, units
from lead_jax._privacy.accounting import Release
from lead_jax._utils import checks
from lead_jax.base import PyTree

CLIP, RATIO, COLLUDERS = 1.0, 2.0, 1
LEAST_EPSILON, MOST_EPSILON, LEAST_DELTA = 1e-3, 100, 1e-12
_SHARE_FOR_VALIDATIONS = 0.1  # Of the budget, counted as one over a variance.
_PUBLIC = "the number of {}, and the header or the shape of an example"


@dataclasses.dataclass(frozen=True, eq=False)
class Frozen:
    """Weights that are not trained. JAX compares a step's settings, and cannot compare arrays."""

    weights: PyTree


@dataclasses.dataclass(frozen=True)
class Private:
    """From `private`.

    Attributes:
        beside: The releases of a survey, which the same ε must also pay for.
        is_secret: A simulation draws from the operating system, and not from its key.
        stored_multiplier: That of a run which goes on, whatever the accountant would give today.
    """

    loss: Callable[..., jax.Array]
    epsilon: float
    delta: float
    steps: int
    batch_size: float
    examples: float
    clip: float
    noise: str
    colluders: int
    ratio: float
    unit: str | None = None
    dropout: bool = False
    frozen: Frozen | None = None
    validations: int = 0
    beside: tuple[Release, ...] = ()
    is_secret: bool = False
    stored_multiplier: float | None = None

    def loss_of(self, params: PyTree, example: PyTree, key: Any, frozen: PyTree) -> jax.Array:
        given = {"key": key} if self.dropout else {}
        return self.loss(params, example, **given, **({"frozen": frozen} if self.frozen else {}))

    def mean_loss(self, params: PyTree, batch: PyTree) -> jax.Array:
        """For a simulation's curves. It has no noise, so the object itself cannot be called."""
        rows, frozen = batch.rows if self.unit else batch, self.frozen and self.frozen.weights
        losses = jax.vmap(lambda row: self.loss_of(params, row, None, frozen))(rows)
        return jnp.where(jnp.isfinite(losses), losses, 0).mean()

    def prepared(self, examples: PyTree) -> PyTree:
        """One agent's, as its steps take them."""
        return units.grouped(examples, self.unit) if self.unit else examples

    @property
    def validation(self) -> Release:
        """All that are planned."""
        factor = math.sqrt(max(1, self.validations) / _SHARE_FOR_VALIDATIONS)
        multiplier = factor * accounting.single_multiplier(self.epsilon, self.delta)
        return Release(1.0, float(f"{multiplier:.4g}"), self.validations)

    @property
    def planned_beside(self) -> tuple[Release, ...]:
        return (*self.beside, self.validation) if self.validations else self.beside

    @property
    def sampling_rate(self) -> float:
        return min(1.0, float(f"{self.batch_size / self.examples:.6g}"))

    @property
    def multiplier(self) -> float:
        """Z, which a trusted centre would add to the sum over all agents."""
        given = self.epsilon, self.delta, self.sampling_rate, self.steps, self.planned_beside
        return self.stored_multiplier or accounting.multiplier_for(*given)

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
        unsaid = ("loss", "frozen", "beside", "stored_multiplier")
        own = {name: value for name, value in vars(self).items() if name not in unsaid}
        return own | {"noise multiplier": self.multiplier}

    def guarantee(self, agents: int, spent: Sequence[Release] | None = None) -> dict[str, Any]:
        """As a result states it. By default all steps have been taken.

        A model may be validated after its guarantee is stated, so all validations count.
        """
        spent = [self.release(self.steps)] if spent is None else spent
        spent = accounting.at_least(spent, self.planned_beside)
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
            use = "class_names" if own.delta else "scaling"
            use = "validation" if self.validations and own.kind == self.validation.kind else use
            found |= {f"{use}_multiplier": own.noise_multiplier, f"{use}_rounds": own.steps}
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
        unit = f"all rows of one {self.unit} at a site" if self.unit else "one row"
        public = _PUBLIC.format("units" if self.unit else "rows")
        return found | {"unit": unit, "against": against, "public": public}

    def require_fit(self, params: PyTree, state: PyTree, rows: float) -> None:
        """Raises at what would void the guarantee. `state` is what a model keeps untrained."""
        names = (
            jax.tree_util.keystr(path).lower() for path, _ in jax.tree.leaves_with_path(params)
        )
        if state is not None or any("batchnorm" in n or "batch_stats" in n for n in names):
            raise ValueError(
                "BatchNorm's statistics, and any other state that is not trained, come from the"
                " rows with no noise, and would void the guarantee. Use GroupNorm or LayerNorm."
                " For dropout, give `private` the argument `dropout=True`."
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
    loss: Callable[..., jax.Array],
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
    unit: str | None = None,
    dropout: bool = False,
    frozen: PyTree = None,
    validations: int = 0,
) -> Private:
    """Sampled, clipped and noised gradients, which are (ε, δ)-private for each example or unit.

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
        unit: Protects all rows of one patient, say, together. The examples are then a dictionary,
            and this entry of it has each row's patient. `batch_size` and `examples` count patients,
            and the mean gradient of a patient's rows is clipped.
        dropout: The loss is also given `key=`, which is new for each row and step. It is None for a
            simulation's curves.
        frozen: Weights that are not trained, which the loss is given as `frozen=`. At a site they
            are an argument of the step, and not compiled into it.
        validations: How often `Site.validate` may be called. Together they take a tenth of the
            budget.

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
        unit=unit,
        dropout=bool(dropout),
        frozen=None if frozen is None else Frozen(frozen),
        validations=checks.integer("validations", validations, 0),
    )
