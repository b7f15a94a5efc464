"""A site's arithmetic: the optimizer's own rule for the local steps, and its codec on each link."""

import dataclasses
import functools
import zlib
from collections.abc import Hashable, Iterator
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from lead_jax._backends.reference import block_rms
from lead_jax._core import trees, update
from lead_jax._core.optimizer import Optimizer, Settings
from lead_jax._sites.gossip import Body
from lead_jax._sites.wire import Refused
from lead_jax._utils import hashing
from lead_jax.algorithms.lead import Lead
from lead_jax.algorithms.lead_adam import LeadAdam
from lead_jax.algorithms.nids import Nids
from lead_jax.base import GAIN_BLOCK, Hyper, LinkCompressor, Mixer, PyTree, Reference, Rows
from lead_jax.compression import payload_bytes

Leaves = list[jax.Array]


class Local(NamedTuple):
    """What a site keeps that involves no neighbour. Leaves are in their working precision."""

    x: Leaves
    rule: list[PyTree]  # For each leaf, the rule's state without its dual and its reference.
    before: PyTree
    gains: list[jax.Array | None]  # Of `track_weighted`, for each block.


class _End(NamedTuple):
    z: Leaves
    own: Leaves  # h_ij
    theirs: Leaves  # h_ji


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
    average = neighbour_weight = _unused  # type: ignore[assignment]


class Learner:
    def __init__(self, optimizer: Optimizer, params: PyTree, name: str) -> None:
        self.settings = settings = _checked(optimizer, params)
        self.shapes, self.adopts = jax.eval_shape(lambda: params), True
        self._tree = jax.tree.structure(params)
        self._dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(params)]
        x = [
            jnp.array(leaf) for leaf in jax.tree.leaves(trees.widened(trees.stacked(params, True)))
        ]
        stacked = jax.eval_shape(lambda: trees.stacked(self._model(x), False))
        self._codecs, self._spared = (
            update.codecs_of(settings.method, stacked),
            settings.spared(stacked),
        )
        if any(isinstance(codec, LinkCompressor) for codec in self._codecs):
            raise ValueError("Sites cannot use low_rank. Use quantize, top_k or random_k.")
        self._words = hashing.from_seed(settings.seed, zlib.crc32(name.encode()))
        self._ends: dict[Hashable, _End] = {}
        self._offered: dict[Hashable, PyTree] = {}
        self.steps, self._messages, self._response = 0, 0, np.zeros(2)
        self._step = jax.jit(self._local_step, donate_argnums=0)
        self._encode = jax.jit(self._encoded)
        self._mix = jax.jit(self._mixed, donate_argnums=(0, 1))
        self._copy = jax.jit(lambda x: list(map(jnp.array, x, self._dtypes)))
        self.local = self._start(x)
        self._payload = jax.eval_shape(self._encoded, self.local, x, 0)
        self.most_bytes = max(payload_bytes(x), payload_bytes(self._payload))

    @property
    def params(self) -> PyTree:
        return self._model(self._copy(self.local.x))

    def step(self, grads: PyTree, base: Leaves | None = None) -> None:
        """`base` is a dual that belongs to no link."""
        duals = [end.z for end in self._ends.values()] + ([base] if base else [])
        self.local, response = self._step(self.local, jax.tree.leaves(grads), duals, self.steps)
        self.steps, self._response = self.steps + 1, np.asarray(response)

    def move(self, x: Leaves) -> None:
        self.local = self.local._replace(x=x)

    def dual_gain(self) -> float:
        return float(self._response[1])

    def offer(self, link: Hashable, exact: bool) -> Body:
        if exact:
            self._offered[link] = payload = list(map(jnp.copy, self.local.x))
        else:
            self._messages += 1
            payload = self._encode(self.local, self._ends[link].own, self._messages % 2**31)
            self._offered[link] = payload
        return b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(payload))

    def begin(self, link: Hashable, theirs: Body, adopt: bool) -> None:
        own = self._offered.pop(link)
        pairs = zip(_parsed(theirs, own), own, strict=True)
        other = [jax.device_put(a, x.sharding if x.committed else None) for a, x in pairs]
        self._ends[link] = _End(list(map(jnp.zeros_like, own)), own, list(map(jnp.copy, other)))
        if adopt and self.adopts:
            self.move(list(map(jnp.copy, other)))

    def mix(self, link: Hashable, theirs: Body, weight: float, gain: float) -> None:
        payloads = self._offered.pop(link), _parsed(theirs, self._payload)
        factors = weight, float(self._response[0]), gain
        x, self._ends[link], sound = self._mix(self.local.x, self._ends[link], payloads, *factors)
        self.move(x)
        if not sound:
            raise Refused("its message decodes to a value that is not finite")

    def forget(self, link: Hashable) -> None:
        self._ends.pop(link, None)
        self._offered.pop(link, None)

    def _model(self, leaves: Leaves) -> PyTree:
        return jax.tree.unflatten(self._tree, leaves)

    def _start(self, x: Leaves) -> Local:
        rule, before = self.settings.method.rule, self.settings.before

        def start(x: Leaves) -> Local:
            states = [rule.init(leaf.reshape(1, -1), _Silent(0))._replace(d=None) for leaf in x]
            chained = before.init(trees.stacked(self._model(x), False)) if before else ()
            weighted = isinstance(rule, LeadAdam)
            gains = [block_rms(0 * leaf.ravel()) if weighted else None for leaf in x]
            return Local([], states, chained, gains)

        return jax.jit(start)(x)._replace(x=x)

    def _hyper(self, step: jax.Array, dtype: jnp.dtype, spared: frozenset[str]) -> Hyper:
        values = {k: v(step) if callable(v) else v for k, v in self.settings.hyper.items()}
        values |= {"step": step, **dict.fromkeys(spared, 0.0)}
        return {name: jnp.asarray(value, dtype) for name, value in values.items()}

    def _local_step(
        self, local: Local, grads: Leaves, duals: list[Leaves], step: jax.Array
    ) -> tuple[Local, jax.Array]:
        method, before, chained = self.settings.method, self.settings.before, local.before
        grads = optax.tree.cast_like(grads, local.x)
        if before is not None:
            stacked = trees.stacked((self._model(grads), self._model(local.x)), False)
            changed, chained = before.update(stacked[0], chained, stacked[1])
            grads = jax.tree.leaves(changed)
        new = Local([], [], chained, [])
        for k, (x, g, state) in enumerate(zip(local.x, grads, local.rule, strict=True)):
            d, mixer = sum((z[k] for z in duals), jnp.zeros_like(x)).reshape(1, -1), _Silent(0)
            hyper = self._hyper(step, x.dtype, self._spared[k])
            y, state = method.rule.step(
                x.reshape(1, -1), g.reshape(1, -1), state._replace(d=d), hyper, mixer
            )
            new.x.append(y.reshape(x.shape))
            new.rule.append(state._replace(d=None))
            new.gains.append(None if mixer.gain is None else block_rms(mixer.gain[0]))
        if method.prox is not None:
            moved = method.prox(self._model(new.x), hyper["learning_rate"])
            new = new._replace(x=optax.tree.cast_like(jax.tree.leaves(moved), new.x))
        zero = jnp.zeros((1, 1), x.dtype)
        y, unit = method.rule.step(
            zero, zero, method.rule.init(zero, _Silent(0)), hyper, _Silent(1)
        )
        return new, jnp.stack([-y[0, 0], unit.d[0, 0]])

    def _encoded(self, local: Local, references: Leaves, number: jax.Array) -> PyTree:
        def encode(k: int, gap: jax.Array) -> PyTree:
            key, codec = hashing.as_key(hashing.derive(self._words, number, k)), self._codecs[k]
            return codec.encode(key, gap if codec.sees_shape else gap.ravel())

        gaps = optax.tree.sub(local.x, references)
        # The step overwrites `local`, and this payload outlives it.
        return [
            (encode(k, gap), jax.tree.map(jnp.copy, local.gains[k])) for k, gap in enumerate(gaps)
        ]

    def _mixed(
        self,
        xs: Leaves,
        end: _End,
        payloads: tuple[PyTree, PyTree],
        weight: float,
        pull: float,
        gain: float,
    ) -> tuple[Leaves, _End, jax.Array]:
        def decoded(k: int, payload: PyTree) -> jax.Array:
            shape = xs[k].shape if self._codecs[k].sees_shape else (xs[k].size,)
            return self._codecs[k].decode(payload[k][0], shape, xs[k].dtype).reshape(xs[k].shape)

        qs = [[decoded(k, payload) for k in range(len(xs))] for payload in payloads]
        sound = functools.reduce(jnp.logical_and, (jnp.isfinite(q).all() for q in qs[1]))
        alpha = self.settings.hyper.get("alpha", 1.0)
        new, moved = _End([], [], []), []
        for k, (x, z, own, theirs) in enumerate(zip(xs, *end, strict=True)):
            mixed = jnp.where(sound, weight * ((own + qs[0][k]) - (theirs + qs[1][k])), 0)
            factor: ArrayLike = gain
            if payloads[0][k][1] is not None:
                lesser = jnp.minimum(payloads[0][k][1], payloads[1][k][1]).astype(x.dtype)
                factor = gain * jnp.repeat(lesser, GAIN_BLOCK)[: x.size].reshape(x.shape)
            moved.append(x - pull * mixed)
            new.z.append(z + factor * mixed)
            new.own.append(own + alpha * qs[0][k])
            new.theirs.append(theirs + alpha * qs[1][k])
        return moved, new, sound


def _checked(optimizer: Optimizer, params: PyTree) -> Settings:
    trees.check_params(params)
    if not isinstance(optimizer, Optimizer) or not jax.tree.leaves(params):
        raise TypeError("A site needs parameters, and lead_jax.lead or lead_adam, not wrapped.")
    settings = optimizer._settings
    if type(settings.method.rule) not in (Lead, LeadAdam, Nids) or settings.method.unreliable:
        raise ValueError("Sites run lead, lead_adam and nids, without gossip momentum or faults.")
    if callable(settings.hyper.get("alpha")):
        raise ValueError("Both ends of a link must use one alpha. Give a number, not a schedule.")
    return settings


def _parsed(body: Body, like: PyTree) -> PyTree:
    if len(body) != payload_bytes(like):
        raise Refused(
            f"it sent {len(body):,} bytes, where this model's have {payload_bytes(like):,}"
        )
    arrays, start = [], 0
    for leaf in jax.tree.leaves(like):
        arrays.append(np.frombuffer(body, leaf.dtype, leaf.size, start).reshape(leaf.shape))
        start += arrays[-1].nbytes
        if jnp.issubdtype(leaf.dtype, jnp.floating) and not np.isfinite(arrays[-1]).all():
            raise Refused("it sent a value that is not finite")
    return jax.tree.unflatten(jax.tree.structure(like), arrays)
