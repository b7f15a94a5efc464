"""A site's model, and the state of its links. `stepping` and `mixing` have the arithmetic."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lead_jax._backends.messages import Coder
from lead_jax._core import trees
from lead_jax._core.inner import WithInner
from lead_jax._core.optimizer import Optimizer, Settings
from lead_jax._core.periods import Periodic
from lead_jax._core.step import graph_lag
from lead_jax._federation import lending, mixing, vectors
from lead_jax._federation.frozen import frozen_leaves
from lead_jax._federation.opening import Opening
from lead_jax._federation.protocol.gossip import Leader
from lead_jax._federation.protocol.messages import Body, Refused
from lead_jax._federation.protocol.rounds import Cadence
from lead_jax._federation.stepping import Dual, EveryStep, InPeriods, Leaves, part_of
from lead_jax._federation.watch import nothing_seen
from lead_jax._utils import hashing
from lead_jax.base import LinkAnswer, LinkCompressor, LinkRule, PyTree
from lead_jax.compression import payload_bytes

# The leaves are worked on in batches, each of which takes several times its own memory.
_LEAST_IN_A_BATCH, _BATCHES = 2**19, 64
_OUT_OF_TURN = 64  # Such a message's dither is numbered from here, beyond any round's.


@dataclasses.dataclass
class _End:
    held: dict[int, mixing.Held]
    offered: PyTree = None
    turn: int = 0  # The compressed exchanges so far.


class Learner:
    """
    Attributes:
        agent: This site's number in the optimizer's graph, which picks its dither.
        batches: The numbers of the pieces that are sent.
        frozen: The numbers of the leaves that never move.
        seen: For `Watch`.
    """

    def __init__(self, optimizer: Optimizer | WithInner, params: PyTree) -> None:
        self.settings = settings = checked_settings(optimizer, params)
        self.shapes, self.is_fresh, self.agent = jax.eval_shape(lambda: params), True, 0
        wide = jax.eval_shape(trees.widened, params)
        rule = cast(LinkRule, settings.method.rule)
        in_place = self._overwrites(params)
        self._lender = lending.Lender() if in_place else None
        stepping: EveryStep
        if isinstance(optimizer, Periodic):
            stepping = InPeriods(settings, optimizer._period, self.shapes, in_place)
            self.frozen, lag = frozen_leaves(optimizer._period.inner, wide), 1.0
        else:
            stepping = EveryStep(settings, self.shapes, in_place)
            stacked = jax.eval_shape(lambda model: trees.stacked(model, False), wide)
            self.frozen = frozen_leaves(settings.before, stacked)
            lag = graph_lag(len(settings.method.topology.graphs))
        self.stepping = stepping
        self.cadence = Cadence(stepping.lengths, getattr(rule, "rounds", 1), stepping.parts, lag)
        x = jax.jit(lambda own: list(map(jnp.array, stepping.pieces(trees.widened(own)))))(params)
        seen = self.shapes if stepping.parts == 1 else x[:1]
        codecs = settings.method.compressor.for_leaves(seen)
        if any(isinstance(codec, LinkCompressor) for codec in codecs):
            raise ValueError(
                "Sites cannot use low_rank: machines that round differently would come to other"
                " bases. Use quantize, top_k or random_k."
            )
        self._coders = list(map(Coder.of, itertools.cycle(codecs), x))
        self._words = hashing.from_seed(settings.seed, 0)
        self._ends: dict[Hashable, _End] = {}
        self._openings: dict[Hashable, Opening] = {}
        self.steps = self._messages = 0
        self._answer, self.seen = LinkAnswer(0.0, 0.0), nothing_seen()
        self._shared = rule.shared and rule.weighted and settings.method.topology._in_pairs
        mixed = functools.partial(mixing.mixed, settings.hyper, self._shared)
        self._mix = jax.jit(mixed, static_argnums=0, donate_argnums=range(1, 3 + in_place))
        as_given = stepping.parts == 1 and all(
            a.dtype == b.dtype for a, b in zip(x, jax.tree.leaves(self.shapes), strict=True)
        )
        self.model_of = stepping.model if as_given else jax.jit(self._rounded)
        self.local = jax.jit(stepping.start)(x)._replace(x=x)
        self._sent = [k for k in range(len(x)) if stepping.parts > 1 or k not in self.frozen]
        self.batches = _batches({k: x[k].size for k in self._sent})
        self._payload = jax.eval_shape(lambda x: self._message(x, dict(enumerate(x)), 0, (0, 0)), x)
        parts = ([x[k] for k in batch] for batch in self.batches)
        self.most_bytes = max(map(payload_bytes, [self._payload, *parts]))

    @property
    def params(self) -> PyTree:
        return self.model_of(self._lent())

    def duals(self) -> list[Dual]:
        """One for each link."""
        return [{k: own.z for k, own in end.held.items()} for end in self._ends.values()]

    def require_gradient(self, grads: PyTree) -> None:
        trees.check_grads(grads, self.shapes)

    def step(self, grads: PyTree, base: Dual | None = None, weight: float = 1.0) -> jax.Array:
        """Returns whether the gradient was finite. `base` is a dual that belongs to no link."""
        if self._lender:
            self._lender.await_return(grads)
        given = grads, list(filter(None, [*self.duals(), base])), self.steps, weight, self.seen
        self.local, self._answer, self.seen, finite = self.stepping.step(self.local, *given)
        self.steps, self.is_fresh = self.steps + 1, False
        return finite

    def move(self, x: Leaves) -> None:
        self.local = self.local._replace(x=x)

    def restart_from(self, trained: dict[int, jax.Array]) -> None:
        """Take another model. The inner optimizer goes on, as it counts its schedule's steps."""
        x = [trained.get(k, own) for k, own in enumerate(self.local.x)]
        self.local = self.local._replace(x=x, rule=[])  # The old state goes first, for its memory.
        self.local = self.local._replace(rule=jax.jit(self._rule_at)(x))

    def dual_gain(self) -> float:
        return float(self._answer.dual)

    def offer(self, link: Hashable, slot: int | None) -> Body:
        if end := self._ends.get(link):
            references = {k: held.own for k, held in end.held.items()}
            end.offered = self._message(self.local.x, references, end.turn, self._dither(slot))
            return vectors.as_body(end.offered)
        if link not in self._openings:
            x = self._lent()
            self._openings[link] = Opening({k: x[k] for k in self._sent}, self.batches)
        return self._openings[link].offer()

    def begin(self, link: Hashable, theirs: Body, leader: Leader, adopt: bool) -> bool:
        if not self._openings[link].take(theirs):
            return False
        opening = self._openings.pop(link)
        own = opening.theirs if leader == "theirs" else opening.own
        other = opening.own if leader == "own" else opening.theirs
        heavy, is_one = "gossip_momentum" in self.settings.hyper, self._shared and own is other

        def held(k: int) -> mixing.Held:
            references = jnp.copy(own[k]), None if is_one else jnp.copy(other[k])
            momentum = jnp.zeros_like(own[k]) if heavy else None
            return mixing.Held(jnp.zeros_like(own[k]), *references, momentum)

        self._ends[link] = _End({k: held(k) for k in self._sent})
        if adopt:
            self.restart_from(other)
        return True

    def mix(
        self, link: Hashable, theirs: Body, weight: float, gain: float, stays: bool = False
    ) -> None:
        end, local = self._ends[link], self.local
        answer = jax.tree.map(jnp.zeros_like, self._answer) if stays else self._answer
        pairs = zip(end.offered, vectors.parsed(theirs, self._payload), strict=True)
        for own, payloads in zip(self._due(end.turn), pairs, strict=True):
            coders, *given = (
                [each[k] for k in own] for each in (self._coders, local.rule, end.held, local.x)
            )
            *new, sound = self._mix(tuple(coders), *given, payloads, answer, weight, gain)
            for k, piece in zip(own, zip(*new, strict=True), strict=True):
                local.rule[k], end.held[k], local.x[k] = piece
                if self._shared:  # From now on, `own` is theirs too.
                    end.held[k] = end.held[k]._replace(theirs=None)
            if not sound:
                raise Refused("its message decodes to a value that is not finite")
        end.offered, end.turn = None, end.turn + 1

    def forget(self, link: Hashable) -> None:
        self._ends.pop(link, None)
        self._openings.pop(link, None)

    def _overwrites(self, params: PyTree) -> bool:
        """Whether a step writes its result over the model."""
        return lending.pays(params)

    def _lent(self) -> Leaves:
        return self._lender.views(self.local.x) if self._lender else self.local.x

    def _rule_at(self, x: Leaves) -> list[PyTree]:
        return self.stepping.start(x).rule

    def _rounded(self, x: Leaves) -> PyTree:
        return optax.tree.cast_like(self.stepping.model(x), self.shapes)

    def _dither(self, slot: int | None) -> tuple[int, int]:
        """The step and the message's number in it, as the simulation counts them."""
        if slot is None:
            self._messages = (self._messages + 1) % 2**30
            return self.steps, _OUT_OF_TURN + self._messages
        period, number = divmod(slot, self.cadence.rounds)
        in_periods = isinstance(self.stepping, InPeriods)
        return period if in_periods else self.cadence.lengths.steps_in(period + 1) - 1, number

    def _due(self, turn: int) -> list[list[int]]:
        parts = self.stepping.parts
        return [self._sent[part_of(turn, parts)]] if parts > 1 else self.batches

    def _message(
        self, x: Leaves, references: Dual, turn: int, dither: tuple[int, int]
    ) -> list[PyTree]:
        def encode(own: list[int]) -> PyTree:
            coders, *given = (
                [each[k] for k in own] for each in (self._coders, x, references, self.local.gains)
            )
            labels = mixing.Labels(self._words, *dither, self.agent, np.array(own, np.uint32))
            return jax.block_until_ready(mixing.encoded(tuple(coders), *given, labels))

        return list(map(encode, self._due(turn)))


def _batches(sizes: dict[int, int]) -> list[list[int]]:
    batches, held = list[list[int]](), 0
    most = max(_LEAST_IN_A_BATCH, sum(sizes.values()) // _BATCHES)
    for index, size in sizes.items():
        if not batches or (held and held + size > most):
            batches, held = [*batches, []], 0
        batches[-1].append(index)
        held += size
    return batches


def checked_settings(optimizer: Optimizer | WithInner, params: PyTree) -> Settings:
    trees.check_params(params)
    if not isinstance(optimizer, Optimizer | Periodic) or not jax.tree.leaves(params):
        raise TypeError("A site needs parameters, and lead, lead_adam or local_lead, not wrapped.")
    settings = optimizer._settings
    if not isinstance(settings.method.rule, LinkRule) or settings.method.unreliable:
        raise ValueError(
            "Sites run lead, lead_adam, local_lead, nids and your own lead_jax.LinkRule, without"
            " simulated faults."
        )
    if callable(settings.hyper.get("alpha")):
        raise ValueError("Both ends of a link must use one alpha. Give a number, not a schedule.")
    return settings
