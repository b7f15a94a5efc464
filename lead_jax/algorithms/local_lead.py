"""LEAD with many local steps of any optimizer."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import optax

from lead_jax._core.inner import WithInner, checked_inner
from lead_jax._core.lengths import Lengths
from lead_jax._core.linearity import is_linear
from lead_jax._core.optimizer import decentralized
from lead_jax._core.periods import EARLIER_PERIOD, Period, Periodic, periodic
from lead_jax._core.suiting import Lowered
from lead_jax._utils import checks
from lead_jax.algorithms._shared import nesterov, outer_hyper
from lead_jax.base import Hyper, LinkAnswer, LinkCompressor, LinkRule, Mixer, Reference, Rows
from lead_jax.compression import Compressor, quantize
from lead_jax.compression._noise import best_shrinking, measured_noise
from lead_jax.compression._per_leaf import PerLeaf
from lead_jax.topology import Topology

_WARM_UP_STEPS, _LONG_PERIOD = 800, 20  # For a fixed period.
# The default period grows by one for each 20 steps, up to 12. docs/flax.md says why.
_GROWING = Lengths.growing(12, steps_per_unit=20)
# In a period of one step, the factors on the outer settings of a full one.
_AT_FIRST = {"outer_momentum": 1 / 3, "outer_rate": 1.5}
_MOST_NOISE = 0.3  # Two bits lose 0.2 when rounded to the nearest level, and 0.4 at random.
_LEAST_HELD = 0.05  # Of a message's square. Below it, the agents would hardly mix.


class LocalLeadState(NamedTuple):
    d: Rows
    h: Reference
    anchor: Rows  # Where the period began.
    velocity: Rows


@dataclasses.dataclass(frozen=True)
class LocalLead(LinkRule):
    rounds: int
    takes_prox, weighted, shared = False, True, True

    def init(self, x: Rows, mixer: Mixer) -> LocalLeadState:
        return LocalLeadState(jnp.zeros_like(x), mixer.reference(x), x, jnp.zeros_like(x))

    def local_step(
        self, y: Rows, gain: Rows, state: LocalLeadState, hyper: Hyper
    ) -> tuple[Rows, LocalLeadState, Rows]:
        x, velocity = nesterov(state.anchor, state.velocity, y - state.anchor, _in_period(hyper))
        return x, state._replace(anchor=x, velocity=velocity), gain

    def on_link(self, hyper: Hyper) -> LinkAnswer:
        hyper = _in_period(hyper)
        # The outer step enlarges a period's change. This is that change's share of a disagreement.
        share = 1 / (hyper["outer_rate"] * (1 + hyper["outer_momentum"]))
        dual = hyper["dual_rate"] * share / hyper["every"]
        return LinkAnswer(-1.0, dual, {"anchor": -1.0, "velocity": -share})

    def step(
        self, y: Rows, gain: Rows, state: LocalLeadState, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, LocalLeadState]:
        """Its rounds visit every graph of a sequence, so D's step does not shrink by the lag."""
        x, (d, h, _, velocity), _ = self.local_step(y, gain, state, hyper)
        answer, alpha = self.on_link(hyper), hyper.get("alpha", 1.0)
        for _ in mixer.rounds(self.rounds):
            mixed, pull, h = mixer.track_weighted(x, h, alpha, gain, self.shared)
            d, x = d + answer.dual * pull, x + answer.model * mixed
            velocity = velocity + answer.state["velocity"] * mixed
        return x, LocalLeadState(d, h, x, velocity)


def _in_period(hyper: Hyper) -> Hyper:
    """The settings of this period. Those that the user gives are a full period's."""
    every = hyper["every"]
    if "longest" not in hyper:
        # A long first period's gradients are large and soon out of date, so D starts slowly.
        warmth = jnp.minimum(1, (hyper["step"] + 1) * every / _WARM_UP_STEPS)
        return hyper | {"dual_rate": hyper["dual_rate"] * warmth}
    # The agents' steps of Adam partly cancel. Until momentum makes up for that, ν does.
    grown = jnp.log(every) / jnp.log(hyper["longest"])
    outer = {name: hyper[name] * (first + (1 - first) * grown) for name, first in _AT_FIRST.items()}
    return hyper | outer | {"dual_rate": hyper["dual_rate"] * every / hyper["longest"]}


def local_lead(
    inner: optax.GradientTransformation,
    topology: Topology,
    every: int | None = None,
    compressor: Compressor | None = None,
    *,
    rounds: int | None = None,
    dual_rate: float | None = None,
    outer_rate: float = 1.0,
    outer_momentum: float | None = None,
    streaming: bool = False,
    seed: int = 0,
    axis_name: str | None = None,
) -> WithInner:
    """LEAD with many local steps of any optimizer. It has measurements behind it, and no proof.

    Each agent takes τ steps of its own optimizer on the corrected gradient G + D, from X to Y.
    It then takes a Nesterov step, and gossips. In each round, with X̂ as `lead`'s Ŷ:

        V ← βV + (Y - X),    X ← X + ν(Y - X + βV)
        X ← X - MX̂,    V ← V - cMX̂,    D ← D + (κc/τ) Σ_j w_ij min(r_i, r_j)(x̂_i - x̂_j)

    c is 1/(ν(1 + β)). The gain r is the size of the period's gradients over that of Y - X, for each
    block of 512, so it is 1/η for SGD. Both ends of a link use one value, so D sums to zero. At a
    fixed point the agents agree and G + D is zero, which makes it the optimum.

    On a graph of pairs, such as `one_peer`, partners share one reference. What a message leaves
    out then follows later, so coarse compressors work too, with lower defaults for κ and β.

    Args:
        inner: One agent's optax optimizer, with its schedules and masks.
        topology: The agents' graph. `one_peer` mixes best for its bytes.
        every: τ, the steps in a period. By default it is 1 for the first 40 steps, and grows to 12
            by step 240, so that it suits a run of any length. A number stays fixed.
        compressor: By default it rounds to the nearest level, with 2 bits where the period grows
            and the graph is of pairs, and otherwise with 4. For fewer bytes, use `sign`.
            Unless SGD is inside, a coarse one needs a graph of pairs, and `low_rank` is refused.
        rounds: The rounds of gossip after a period. By default one for each graph of a sequence.
        dual_rate: κ in [0, 1]. By default 0.3, or less where τ is under 20. It rises to this
            as the period grows, or with a fixed one from zero in 800 steps. Far above the default,
            it diverges with Adam.
        outer_rate: ν. While the period grows, it falls to this from 1.5 times as much.
        outer_momentum: β in [0, 1). By default 0.7, or less where τ is under 20. While the period
            grows, it rises to this from a third of it.
        streaming: Send a τ-th of the model in each step, so that the traffic is even. That part is
            sent as it was before the step, so its message need not wait for the gradient. The
            period is then fixed, and by default 20.
        seed: Fixes the dither.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.local_lead(optax.sgd(0.02), lead_jax.topology.one_peer(4), every=5)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 400)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    lengths = _GROWING
    if every is not None or streaming:
        lengths = Lengths(checks.integer("every", _LONG_PERIOD if every is None else every, 1))
    # The inner optimizer's own momentum lags by several short periods, and the dual would ring.
    length = min(lengths.every, _LONG_PERIOD)
    graphs = topology.graphs if isinstance(topology, Topology) else ()
    coarse = _coarse_among(compressor) if isinstance(compressor, Compressor) else []
    by_link = any(isinstance(codec, LinkCompressor) for codec in coarse)
    feeds_back = bool(coarse and graphs) and topology._in_pairs and not by_link
    if coarse and not feeds_back and is_linear(checked_inner(inner)) is False:
        raise ValueError(
            "This compressor loses much of each message, and local_lead diverges on such unless its"
            " optimizer is plain SGD. Use sign() or top_k on topology.one_peer, or on this graph"
            ' quantize(bits, rounding="nearest").'
        )
    usual = {
        "dual_rate": 0.3 * length / _LONG_PERIOD,
        "outer_momentum": 0.7 * math.log(length, _LONG_PERIOD),
    }
    usual = _suited(usual, coarse) if feeds_back else usual
    given = {"dual_rate": dual_rate, "outer_momentum": outer_momentum}
    hyper = usual | {name: value for name, value in given.items() if value is not None}
    checks.number("dual_rate", hyper["dual_rate"], 0, 1, "[]")
    bits = 2 if lengths.early and graphs and topology._in_pairs else 4
    hyper |= {"longest": lengths.every} if lengths.early else {}
    outer = decentralized(
        LocalLead(checks.integer("rounds", len(graphs) or 1 if rounds is None else rounds, 1, 64)),
        topology,
        compressor=quantize(bits, rounding="nearest") if compressor is None else compressor,
        seed=seed,
        axis_name=axis_name,
        **hyper | outer_hyper(outer_rate, hyper["outer_momentum"]),
    )
    optimizer = periodic(outer._settings, Period(inner, lengths, streaming))
    if lengths.early:
        same: dict[str, Any] = given | {"rounds": rounds, "outer_rate": outer_rate}
        same |= {"seed": seed, "axis_name": axis_name}
        fixed = functools.partial(local_lead, inner, topology, EARLIER_PERIOD, compressor, **same)
        optimizer._earlier = cast(Callable[[], Periodic], fixed)
    return optimizer


def _coarse_among(compressor: Compressor) -> list[Compressor]:
    """What a message leaves out stays as disagreement, and D and V take it up again and again."""
    if isinstance(compressor, PerLeaf):
        return [codec for own in compressor.compressors for codec in _coarse_among(own)]
    if compressor.sees_shape:
        return [compressor] * isinstance(compressor, LinkCompressor)
    return [compressor] * (measured_noise(compressor, 4096) > _MOST_NOISE)


def _suited(usual: dict[str, float], coarse: list[Compressor]) -> dict[str, float]:
    """Messages shrink by α, so that none overshoots. κ and β follow the share that one holds."""
    alpha, held = map(min, zip(*(best_shrinking(codec, 4096) for codec in coarse), strict=True))
    if held < _LEAST_HELD:
        raise ValueError(
            "This compressor leaves so little of a message that the agents would hardly mix. Use"
            " sign(), or a larger fraction, and save bytes by a longer period."
        )
    lowered = {name: held * value for name, value in usual.items()} | {"alpha": min(1, alpha)}
    # Rounded, so that sites on other machines come to the same numbers.
    return {name: Lowered(f"{value:.2g}") for name, value in lowered.items()}
