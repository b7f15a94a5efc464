"""A site's own steps, by its rule's `local_step`.

The links apply the rule's answer to a disagreement later, when the neighbour's message has come.
"""

import types
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from lead_jax._backends.reference import block_rms
from lead_jax._core import trees
from lead_jax._core.gains import gain_of, sample_of
from lead_jax._core.lengths import Lengths
from lead_jax._core.optimizer import Settings
from lead_jax._core.periods import Period
from lead_jax._federation.watch import Seen, norms_of, noted
from lead_jax.algorithms.lead import HeavyBallLead
from lead_jax.base import Hyper, LinkAnswer, LinkRule, Mixer, PyTree, Reference

Leaves = list[jax.Array]
Dual = dict[int, jax.Array]  # By the number of the piece. One that is never sent has none.


class Local(NamedTuple):
    """What a site keeps that involves no neighbour. Leaves are in their working precision."""

    x: Leaves  # The model's leaves or, in streaming, its parts.
    rule: list[PyTree]  # For each of those, the rule's state without its dual and its reference.
    before: PyTree  # Of the chained transformations, or of the inner optimizer and its period.
    gains: list[jax.Array | None]  # Of `track_weighted`, for each block.


class EveryStep:
    """For a rule that takes each step, as `lead` does. With `in_place` it overwrites x."""

    parts = 1

    def __init__(self, settings: Settings, model: PyTree, in_place: bool) -> None:
        self.settings, self.lengths = settings, Lengths(settings.method.local_steps)
        self._rule = cast(LinkRule, settings.method.rule)
        self._model = jax.eval_shape(trees.widened, model)
        self._tree = jax.tree.structure(model)
        self._spared = settings.spared(jax.eval_shape(lambda m: trees.stacked(m, False), model))
        self._step = jax.jit(self._checked, donate_argnums=range(1 + in_place))

    def pieces(self, model: PyTree) -> Leaves:
        return jax.tree.leaves(model)

    def model(self, pieces: Leaves) -> PyTree:
        return jax.tree.unflatten(self._tree, pieces)

    def start(self, x: Leaves) -> Local:
        rule, before = self._rule, self.settings.before
        states = [_fresh(rule, leaf) for leaf in x]
        chained = before.init(trees.stacked(self.model(x), False)) if before else ()
        gains = [block_rms(0 * leaf.ravel()) if rule.weighted else None for leaf in x]
        return Local([], states, chained, gains)

    def step(
        self, local: Local, grads: PyTree, duals: list[Dual], step: int, weight: float, seen: Seen
    ) -> tuple[Local, LinkAnswer, Seen, jax.Array]:
        """The last says whether the gradient was finite. If not, nothing has moved."""
        given = local._replace(x=[]), local.x, grads, duals, step, weight, seen
        (kept, x), answer, seen, finite = self._step(*given)
        return kept._replace(x=x), answer, seen, finite

    def stored(self, local: Local) -> Local:
        """As a checkpoint has it."""
        return local

    def restored(self, stored: Local) -> Local:
        return stored

    def _checked(
        self,
        kept: Local,
        x: Leaves,
        grads: PyTree,
        duals: list[Dual],
        step: jax.Array,
        weight: jax.Array,
        seen: Seen,
    ) -> tuple[tuple[Local, Leaves], LinkAnswer, Seen, jax.Array]:
        """x comes last, as JAX gives the donated buffers to the first results of their shapes."""

        def stepped(kept: Local, x: Leaves) -> tuple[Local, Leaves]:
            scaled = optax.tree.scale(weight, optax.tree.cast_like(grads, self._model))
            local = kept._replace(x=x)
            local = optax.tree.cast_like(self._stepped(local, scaled, duals, step), local)
            return local._replace(x=[]), local.x

        seen, finite = noted(seen, norms_of(jax.tree.leaves(grads)), step)
        answer = self._answer(step, x[-1].dtype)
        return jax.lax.cond(finite, stepped, lambda *same: same, kept, x), answer, seen, finite

    def _stepped(self, local: Local, grads: PyTree, duals: list[Dual], step: jax.Array) -> Local:
        method, before, chained = self.settings.method, self.settings.before, local.before
        if before is not None:
            stacked = trees.stacked((grads, self.model(local.x)), False)
            grads, chained = before.update(stacked[0], chained, stacked[1])
        new = Local([], [], chained, [])
        for k, (x, g, state) in enumerate(
            zip(local.x, self.pieces(grads), local.rule, strict=True)
        ):
            d = sum((z[k] for z in duals if k in z), jnp.zeros_like(x)).reshape(1, -1)
            hyper = self._hyper(step, x.dtype, self._spared[k])
            y, state, gain = self._rule.local_step(
                x.reshape(1, -1), g.reshape(1, -1), state._replace(d=d), hyper
            )
            new.x.append(y.reshape(x.shape))
            new.rule.append(state._replace(d=None))
            new.gains.append(None if gain is None else block_rms(gain[0]))
        if method.prox is not None:
            moved = method.prox(self.model(new.x), hyper["learning_rate"])
            new = new._replace(x=optax.tree.cast_like(self.pieces(moved), new.x))
        return new

    def _answer(self, step: jax.Array, dtype: jnp.dtype) -> LinkAnswer:
        return self._rule.on_link(self._hyper(step, dtype, frozenset()))

    def _hyper(self, step: jax.Array, dtype: jnp.dtype, spared: frozenset[str]) -> Hyper:
        values = {k: v(step) if callable(v) else v for k, v in self.settings.hyper.items()}
        values |= {"step": step, **dict.fromkeys(spared, 0.0)}
        return {name: jnp.asarray(value, dtype) for name, value in values.items()}


class InPeriods(EveryStep):
    """For `local_lead`, whose rule takes a piece of the model at the end of that piece's period."""

    def __init__(self, settings: Settings, period: Period, model: PyTree, in_place: bool) -> None:
        super().__init__(settings, model, in_place)
        self._period, self._inner = period, optax.with_extra_args_support(period.inner)
        self.parts = period.parts
        self.lengths = period.lengths if period.parts == 1 else Lengths()
        self.answer = jax.jit(lambda step: self._answer(step, jnp.result_type(float)))
        self._end = jax.jit(self._ended, donate_argnums=range(2 + in_place))

    def pieces(self, model: PyTree) -> Leaves:
        if self.parts == 1:
            return super().pieces(model)
        return jnp.split(self._period.join(trees.stacked(model, False))[0], self.parts)

    def model(self, pieces: Leaves) -> PyTree:
        if self.parts == 1:
            return super().model(pieces)
        like = jax.eval_shape(lambda model: trees.stacked(model, False), self._model)
        return trees.unstacked(self._period.split(jnp.concatenate(pieces)[None], like), False)

    def start(self, x: Leaves) -> Local:
        states = [_fresh(self._rule, piece) for piece in x]
        before = self._inner.init(self.model(x)), [0 * _sample(piece) for piece in x]
        return Local([], states, before, [block_rms(0 * piece.ravel()) for piece in x])

    def step(
        self, local: Local, grads: PyTree, duals: list[Dual], step: int, weight: float, seen: Seen
    ) -> tuple[Local, LinkAnswer, Seen, jax.Array]:
        inner = Local(local.x, [], local.before, [])
        inner, answer, seen, finite = super().step(inner, grads, duals, step, weight, seen)
        local.x[:] = inner.x  # In place, so that the old arrays go before the period's end.
        local = local._replace(before=inner.before)
        del inner
        if self.lengths.is_an_end(step + 1):
            local = self.end_the_period(local, step)
        return local, answer, seen, finite

    def end_the_period(self, local: Local, step: int) -> Local:
        """A piece at a time, so that only one is ever held twice."""
        totals, period = local.before[1], int(self._period.lengths.ended_by(step))
        for k in range(len(totals))[part_of(step, self.parts)]:
            ended = self._end(local.rule[k], totals[k], local.x[k], period)
            local.rule[k], totals[k], local.x[k], local.gains[k] = ended
        return local

    def stored(self, local: Local) -> Local:
        """There a total has its piece's shape, with zeros outside the sample."""
        totals = list(map(_spread, local.before[1], local.x))
        return local._replace(before=(local.before[0], totals))

    def restored(self, stored: Local) -> Local:
        return stored._replace(before=(stored.before[0], list(map(_sample, stored.before[1]))))

    def _stepped(self, local: Local, grads: PyTree, duals: list[Dual], step: jax.Array) -> Local:
        g = [sum((z[k] for z in duals if k in z), own) for k, own in enumerate(self.pieces(grads))]
        moves, inner = self._inner.update(self.model(g), local.before[0], self.model(local.x))
        x, samples = optax.apply_updates(local.x, self.pieces(moves)), list(map(_sample, g))
        return local._replace(x=x, before=(inner, optax.tree.add(local.before[1], samples)))

    def _answer(self, step: jax.Array, dtype: jnp.dtype) -> LinkAnswer:
        """That of the period whose messages are due. The rule counts periods, and not steps."""
        lengths = self._period.lengths
        period = lengths.ended_by(step) if self.parts > 1 else lengths.ended_by(step + 1) - 1
        hyper = self._hyper(jnp.maximum(period, 0), dtype, frozenset())
        answer = self._rule.on_link(hyper)
        return answer._replace(dual=answer.dual * hyper["every"])  # The gossip divides it again.

    def _ended(
        self, state: PyTree, total: jax.Array, x: jax.Array, period: jax.Array
    ) -> tuple[PyTree, ...]:
        y, hyper = x.reshape(1, -1), self._hyper(period, x.dtype, frozenset())
        gain = gain_of(total, state.anchor, y)[0].astype(jnp.float32)
        y, state = self._rule.local_step(y, y, state, hyper)[:2]
        return state, 0 * total, y.reshape(x.shape), gain


@jax.jit
def _sample(piece: jax.Array) -> jax.Array:
    return sample_of(piece.reshape(1, -1))


@jax.jit
def _spread(sample: jax.Array, like: jax.Array) -> jax.Array:
    return jax.linear_transpose(_sample, like)(sample)[0]


def part_of(turn: int, parts: int) -> slice:
    """The pieces whose turn it is."""
    return slice(None) if parts == 1 else slice(turn % parts, turn % parts + 1)


def _fresh(rule: LinkRule, x: jax.Array) -> PyTree:
    """The rule's first state. The links hold its dual, its references and the gossip's momentum."""
    unlinked = cast(Mixer, types.SimpleNamespace(reference=lambda _: Reference(None)))
    state = rule.init(x.reshape(1, -1), unlinked)._replace(d=None)
    return state._replace(v=None) if isinstance(rule, HeavyBallLead) else state
