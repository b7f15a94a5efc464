"""A site's own steps: its optimizer's rule, with a mixer that sends nothing.

The links apply the rule's answer to a disagreement later, when the neighbour's message has come.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from lead_jax._backends.reference import block_rms
from lead_jax._core import trees
from lead_jax._core.optimizer import Settings
from lead_jax._core.periods import Period, gain_of
from lead_jax.algorithms.lead_adam import LeadAdam
from lead_jax.base import Hyper, Mixer, PyTree, Reference, Rows, Rule

Leaves = list[jax.Array]


class Local(NamedTuple):
    """What a site keeps that involves no neighbour. Leaves are in their working precision."""

    x: Leaves  # The model's leaves or, in streaming, its parts.
    rule: list[PyTree]  # For each of those, the rule's state without its dual and its reference.
    before: PyTree  # Of the chained transformations, or of the inner optimizer and its period.
    gains: list[jax.Array | None]  # Of `track_weighted`, for each block.


@dataclasses.dataclass
class _Silent(Mixer):
    """Answers every message with `mixed`. With zero, the rule takes its local step. With one, it
    shows how far it would move x and its dual for a unit of disagreement."""

    mixed: float
    gain: Rows | None = None
    local_steps: int = 1
    lag: int = 1

    def send(self, value: Rows, exact: bool = False) -> tuple[Rows, Rows]:
        return value, jnp.full_like(value, self.mixed)

    def track(self, y: Rows, h: Reference, alpha: ArrayLike = 1.0) -> tuple[Rows, Reference]:
        return self.send(y)[1], h

    def track_weighted(
        self, y: Rows, h: Reference, alpha: ArrayLike, gain: Rows
    ) -> tuple[Rows, Rows, Reference]:
        self.gain = gain
        return self.send(y)[1], self.send(y)[1], h

    def rounds(self, count: int) -> Iterator[int]:
        yield 0

    def reference(self, x: Rows) -> Reference:
        return Reference(None)

    def _unused(self, *_: object) -> NoReturn:
        raise NotImplementedError

    zero_reference = reference
    average = neighbour_weight = pull = push = relay = shape = _unused  # type: ignore[assignment]


class EveryStep:
    """For `lead`, `lead_adam` and `nids`, whose rule takes each step."""

    parts = 1

    def __init__(self, settings: Settings, model: PyTree) -> None:
        self.settings, self.every = settings, settings.method.local_steps
        self._model = jax.eval_shape(trees.widened, model)
        self._tree = jax.tree.structure(model)
        self._spared = settings.spared(jax.eval_shape(lambda m: trees.stacked(m, False), model))
        self._step = jax.jit(self._stepped, donate_argnums=0)

    def pieces(self, model: PyTree) -> Leaves:
        return jax.tree.leaves(model)

    def model(self, pieces: Leaves) -> PyTree:
        return jax.tree.unflatten(self._tree, pieces)

    def start(self, x: Leaves) -> Local:
        rule, before = self.settings.method.rule, self.settings.before
        states = [_fresh(rule, leaf)._replace(d=None) for leaf in x]
        chained = before.init(trees.stacked(self.model(x), False)) if before else ()
        weighted = isinstance(rule, LeadAdam)
        return Local(
            [], states, chained, [block_rms(0 * a.ravel()) if weighted else None for a in x]
        )

    def step(
        self, local: Local, grads: PyTree, duals: list[Leaves], step: int
    ) -> tuple[Local, PyTree]:
        """Also returns how a unit of disagreement would now move x and the rule's state."""
        return self._step(local, grads, duals, step)

    def _stepped(
        self, local: Local, grads: PyTree, duals: list[Leaves], step: jax.Array
    ) -> tuple[Local, PyTree]:
        method, before, chained = self.settings.method, self.settings.before, local.before
        grads = optax.tree.cast_like(grads, self._model)
        if before is not None:
            stacked = trees.stacked((grads, self.model(local.x)), False)
            grads, chained = before.update(stacked[0], chained, stacked[1])
        new = Local([], [], chained, [])
        for k, (x, g, state) in enumerate(
            zip(local.x, self.pieces(grads), local.rule, strict=True)
        ):
            d, mixer = sum((z[k] for z in duals), jnp.zeros_like(x)).reshape(1, -1), _Silent(0)
            hyper = self._hyper(step, x.dtype, self._spared[k])
            y, state = method.rule.step(
                x.reshape(1, -1), g.reshape(1, -1), state._replace(d=d), hyper, mixer
            )
            new.x.append(y.reshape(x.shape))
            new.rule.append(state._replace(d=None))
            new.gains.append(None if mixer.gain is None else block_rms(mixer.gain[0]))
        if method.prox is not None:
            moved = method.prox(self.model(new.x), hyper["learning_rate"])
            new = new._replace(x=optax.tree.cast_like(self.pieces(moved), new.x))
        return new, self._response(hyper)

    def _hyper(self, step: jax.Array, dtype: jnp.dtype, spared: frozenset[str]) -> Hyper:
        values = {k: v(step) if callable(v) else v for k, v in self.settings.hyper.items()}
        values |= {"step": step, **dict.fromkeys(spared, 0.0)}
        return {name: jnp.asarray(value, dtype) for name, value in values.items()}

    def _response(self, hyper: Hyper) -> PyTree:
        rule, zero = self.settings.method.rule, jnp.zeros((1, 1), hyper["step"].dtype)
        return rule.step(zero, zero, _fresh(rule, zero), hyper, _Silent(1))


class InPeriods(EveryStep):
    """For `local_lead`, whose rule takes a piece of the model at the end of that piece's period."""

    def __init__(self, settings: Settings, period: Period, model: PyTree) -> None:
        super().__init__(settings, model)
        self._period, self._inner = period, optax.with_extra_args_support(period.inner)
        self.every, self.parts = period.every // period.parts, period.parts
        self._end = jax.jit(self._ended, donate_argnums=(0, 1, 2))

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
        states = [_fresh(self.settings.method.rule, piece)._replace(d=None) for piece in x]
        before = self._inner.init(self.model(x)), optax.tree.zeros_like(x)
        return Local([], states, before, [block_rms(0 * piece.ravel()) for piece in x])

    def step(
        self, local: Local, grads: PyTree, duals: list[Leaves], step: int
    ) -> tuple[Local, PyTree]:
        local, response = super().step(local, grads, duals, step)
        if (step + 1) % self.every == 0:
            own, totals = part_of(step // self.every, self.parts), local.before[1]
            ended = self._end(local.x[own], local.rule[own], totals[own])
            local.x[own], local.rule[own], totals[own], local.gains[own] = ended
        return local, response

    def _stepped(
        self, local: Local, grads: PyTree, duals: list[Leaves], step: jax.Array
    ) -> tuple[Local, PyTree]:
        g = self.pieces(optax.tree.cast_like(grads, self._model))
        g, (inner, totals) = functools.reduce(optax.tree.add, duals, g), local.before
        moves, inner = self._inner.update(self.model(g), inner, self.model(local.x))
        x = optax.apply_updates(local.x, self.pieces(moves))
        # The gossip divides the dual's step by the period itself.
        hyper = self._hyper(step, x[0].dtype, frozenset()) | {"every": jnp.ones((), x[0].dtype)}
        before = inner, optax.tree.add(totals, g)
        return local._replace(x=x, before=before), self._response(hyper)

    def _ended(self, xs: Leaves, states: list[PyTree], totals: Leaves) -> tuple[list, ...]:
        ended = []
        for x, state, total in zip(xs, states, totals, strict=True):
            y, hyper = x.reshape(1, -1), self._hyper(jnp.zeros(()), x.dtype, frozenset())
            gain = gain_of(total.reshape(1, -1), y - state.anchor, y)[0].astype(jnp.float32)
            y, state = self.settings.method.rule.step(y, y, state._replace(d=y), hyper, _Silent(0))
            ended.append((y.reshape(x.shape), state._replace(d=None), 0 * total, gain))
        return tuple(map(list, zip(*ended, strict=True)))


def part_of(turn: int, parts: int) -> slice:
    """The pieces whose turn it is."""
    return slice(None) if parts == 1 else slice(turn % parts, turn % parts + 1)


def _fresh(rule: Rule, x: jax.Array) -> PyTree:
    return rule.init(x.reshape(1, -1), _Silent(0))
