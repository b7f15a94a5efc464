"""Many steps of an inner optimizer, and then one step of a rule.

The rule's x is where the inner steps have led. If it has a `dual_field`, that field is added to
each gradient, and the rule's g is the gain that turns a distance back into a gradient. Its
state's `anchor` is its last result.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lead_jax._core import hazards, trees
from lead_jax._core.deferral import state_first
from lead_jax._core.gains import gain_of, sample_of
from lead_jax._core.inner import WithInner, by_device, checked_inner, for_each_agent
from lead_jax._core.lengths import Lengths
from lead_jax._core.method import OptState
from lead_jax._core.optimizer import Settings, advance, build, placed, stacked_for_init
from lead_jax._stages.tracing import stored
from lead_jax._utils import checks
from lead_jax.base import GAIN_BLOCK, PyTree
from lead_jax.compression._per_leaf import PerLeaf

EARLIER_PERIOD = 20  # The default of `local_lead` up to release 0.3.0.


class PeriodState(NamedTuple):
    outer: OptState  # Its step counts the inner steps.
    inner: PyTree
    total: PyTree  # The period's corrected gradients, laid out as the rule sees the model.
    residual: dict[str, jax.Array]  # What half-precision leaves lost to rounding.


@dataclasses.dataclass(frozen=True)
class Period:
    """
    Attributes:
        streaming: Each step takes the next of a period's equal parts through the rule.
        joined: The rule sees the model as one vector, as it must for streaming.
    """

    inner: optax.GradientTransformation
    lengths: Lengths
    streaming: bool = False
    joined: bool = False

    @property
    def parts(self) -> int:
        return self.lengths.every if self.streaming else 1

    def join(self, tree: PyTree) -> PyTree:
        if not ((self.joined or self.streaming) and jax.tree.leaves(tree)):
            return tree
        rows = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)])
        return jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % self.parts)))

    def split(self, joined: PyTree, like: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(like)
        pieces = jax.tree.leaves(joined)
        if self.joined or self.streaming:
            pieces = jnp.split(joined, np.cumsum([x.size // len(x) for x in leaves]), axis=1)
        pairs = zip(pieces, leaves, strict=False)
        return jax.tree.unflatten(tree, [p.reshape(x.shape).astype(x.dtype) for p, x in pairs])


class Periodic(WithInner):
    """`_earlier` makes what the same call gave in release 0.3.0, where that differs."""

    _period: Period
    _earlier: "Callable[[], Periodic] | None" = None


def as_stored(optimizer: PyTree, settings: Mapping[str, object]) -> PyTree:
    """The optimizer with which a checkpoint of these settings goes on."""
    return earlier(optimizer) if had_the_earlier_period(settings) else optimizer


def had_the_earlier_period(settings: Mapping[str, object]) -> bool:
    return settings.get("optimizer's every") == EARLIER_PERIOD


def earlier(optimizer: PyTree) -> PyTree:
    is_changed = isinstance(optimizer, Periodic) and optimizer._earlier
    return optimizer._earlier() if is_changed else optimizer


def periodic(settings: Settings, period: Period) -> Periodic:
    _check(settings, period)
    lengths = period.lengths
    # A rule counts periods, so its schedules are functions of the period's number.
    schedule = {"every": lengths if lengths.early else lengths.every, "parts": period.parts}
    settings = dataclasses.replace(settings, hyper={**settings.hyper, **schedule})
    each, corrects = for_each_agent(period.inner), settings.method.rule.dual_field is not None

    def init(params: PyTree) -> PeriodState:
        def own(params: PyTree) -> PyTree:
            wide, leaves = trees.widened(params), enumerate(jax.tree.leaves(params))
            halves = trees.widened({str(i): x for i, x in leaves if x.dtype.itemsize < 4})
            zeros = optax.tree.zeros_like((period.join(wide) if corrects else (), halves))
            return period.join(wide), each.init(wide), *zeros

        method, params, to_replicate = stacked_for_init(settings.method, params)
        seen, *rest = (own if to_replicate else by_device(own, method, params))(params)
        return PeriodState(build(settings).init(seen), *rest)

    def update(
        updates: PyTree, state: PeriodState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, PeriodState]:
        trees.check_params(params)
        trees.check_grads(updates, params)
        if not jax.tree.leaves(params):  # A group of `optax.partition` may be empty.
            return updates, state
        method, has_axis = placed(settings.method, params)
        params, grads = trees.stacked((params, updates), has_axis)
        step = functools.partial(_step, settings, period, extra)
        # Mapped, each device reads the step's number from its own rows, with no collective.
        moves, state = (step if extra else by_device(step, method, params))(grads, state, params)
        return trees.unstacked(moves, has_axis), state

    optimizer = Periodic(*hazards.guarded(init, update))
    optimizer._settings, optimizer._period = settings, period
    optimizer._rebuild = functools.partial(periodic, period=period)
    return optimizer


def _check(settings: Settings, period: Period) -> None:
    checked_inner(period.inner)
    checks.integer("every", period.lengths.every, 1)
    codec = settings.method.compressor
    if (period.streaming or period.joined) and (codec.sees_shape or isinstance(codec, PerLeaf)):
        raise ValueError(
            "Here the model is sent as one vector, and this compressor needs its leaves. Use"
            " quantize, top_k or random_k."
        )


def _step(
    settings: Settings,
    period: Period,
    extra: dict[str, object],
    grads: PyTree,
    state: PeriodState,
    params: PyTree,
) -> tuple[PyTree, PeriodState]:
    given, tree = jax.tree.flatten(params)
    wide = enumerate(trees.widened(given))
    x = jax.tree.unflatten(
        tree, [v + state.residual[str(i)] if str(i) in state.residual else v for i, v in wide]
    )
    dual, steps = settings.method.rule.dual_field, state.outer.step

    def corrected(outer: OptState) -> PyTree:
        g = optax.tree.cast_like(grads, x)
        return optax.tree.add(g, period.split(getattr(outer.rule, dual), x)) if dual else g

    def inner_step(g: PyTree) -> tuple[PyTree, PyTree]:
        moves, inner = for_each_agent(period.inner).update(g, state.inner, x, **extra)
        return optax.tree.cast_like(moves, x), inner

    inner, moves_for = state_first(inner_step, g := corrected(state.outer))
    now, added = steps.max(), period.join(g) if dual else ()

    # The rule counts periods, so that every part meets every graph of a sequence.
    lengths = period.lengths
    outer = state.outer._replace(step=0 * steps + lengths.ended_by(now))
    if period.streaming:  # From before this step, so that it need not wait for the gradient.
        pull, outer, total = _exchange_part(
            settings, period, now % period.parts, period.join(x), outer, state.total
        )
        moves = optax.tree.add(moves_for(g), period.split(pull, x))
        total = optax.tree.add(total, added)
    else:
        # The total starts afresh here, as XLA would copy it on its way through the branch.
        total = optax.tree.where(lengths.is_an_end(now), added, optax.tree.add(state.total, added))

        def exchange(outer: OptState) -> OptState:
            y = period.join(optax.tree.add(x, moves_for(corrected(outer))))
            outer = _exchange(settings, y, outer, total)[1]
            return outer._replace(step=outer.step - 1)

        due = lengths.is_an_end(now + 1)
        outer = exchange(outer) if lengths.every == 1 else jax.lax.cond(due, exchange, _same, outer)
        moves = optax.tree.sub(period.split(outer.rule.anchor, x), x)
        if lengths.every > 1:
            moves = optax.tree.where(due, moves, moves_for(corrected(outer)))

    results, residual = jax.tree.leaves(moves), {}
    for i in map(int, state.residual):
        like_x = jax.tree.leaves(grads)[i].dtype == given[i].dtype
        new = jax.tree.leaves(x)[i] + results[i]
        results[i], residual[str(i)] = stored(new, given[i], False, like_x)
    outer = outer._replace(step=steps + 1)
    return jax.tree.unflatten(tree, results), PeriodState(outer, inner, total, residual)


def _same(outer: OptState) -> OptState:
    return outer


def _exchange(
    settings: Settings, y: PyTree, outer: OptState, total: PyTree
) -> tuple[PyTree, OptState]:
    def gain(total: jax.Array, y: jax.Array, anchor: jax.Array) -> jax.Array:
        total, rows, anchor = (array.reshape(len(y), -1) for array in (total, y, anchor))
        blocks = gain_of(sample_of(total), anchor, rows)
        return jnp.repeat(blocks, GAIN_BLOCK, axis=1)[:, : rows.shape[1]].reshape(y.shape)

    corrects = settings.method.rule.dual_field is not None
    gains = jax.tree.map(gain, total, y, outer.rule.anchor) if corrects else y
    return advance(settings, gains, outer, y)[:2]


def _exchange_part(
    settings: Settings,
    period: Period,
    part: jax.Array,
    x: jax.Array,
    outer: OptState,
    total: PyTree,
) -> tuple[jax.Array, OptState, PyTree]:
    width = x.shape[1] // period.parts

    def cut(rows: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(rows, part * width, width, axis=1)

    def paste(rows: jax.Array, piece: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(rows, piece, part * width, axis=1)

    own = outer._replace(
        key=outer.key + part.astype(jnp.uint32), rule=jax.tree.map(cut, outer.rule)
    )
    new, own = _exchange(settings, y := cut(x), own, jax.tree.map(cut, total))
    outer = outer._replace(sent=own.sent, rule=jax.tree.map(paste, outer.rule, own.rule))
    total = jax.tree.map(lambda rows: paste(rows, jnp.zeros_like(y)), total)
    return paste(jnp.zeros_like(x), new - y), outer, total
