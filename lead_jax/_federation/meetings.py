"""Sums over all present sites, for loops that run at their own pace.

A site that wants one waits in a meeting, and goes on mixing there. When all have come, they tell
each other what they want, and serve one kind of call. The others then meet again.
"""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, TypeAlias

import msgspec
import numpy as np

from lead_jax._federation.exchange import Exchange
from lead_jax._federation.net.node import log
from lead_jax._federation.pool import RemotePool
from lead_jax._federation.protocol.links import BRIDGE_AFTER_SECONDS
from lead_jax._federation.tree import ViewChanged

Kind: TypeAlias = Literal["average", "finish", "leave"]

_SETTLE_SECONDS = BRIDGE_AFTER_SECONDS + 3  # For the sites on both sides of a gap to link up.


class Call(msgspec.Struct, frozen=True):
    """
    Attributes:
        layout: What the entries of its vector mean.
        reached: The sites whose gradients have reached its model.
        final: Those who finished with it, once it has finished.
        done, begun: The numbers of its last average, and of one that a change of members broke off.
    """

    name: str
    kind: Kind
    step: int
    layout: str
    size: int
    reached: list[str]
    final: list[str]
    done: int
    begun: int


class Result(NamedTuple):
    totals: list[np.ndarray]
    calls: list[Call]  # Of those whose vectors are in them.


class Meetings:
    """`model` gives this site's vectors for `finish`, each small enough for a message."""

    def __init__(self, exchange: Exchange, model: Callable[[], Iterable[np.ndarray]]) -> None:
        self._exchange, self._node, self._model = exchange, exchange.node, model
        self.final: list[str] = []
        self._pool: RemotePool | None = None
        self._done = self._begun = 0
        self._last = np.zeros(0)

    def attend(self, kind: Kind, layout: str, vector: np.ndarray | None = None) -> Result:
        """`vector` is what to average."""
        vector, self._begun = np.zeros(0) if vector is None else vector, 0
        while True:
            try:
                if result := self._meet(kind, layout, vector):
                    return result
            except ViewChanged:
                self._pool = None

    def _meet(self, kind: Kind, layout: str, vector: np.ndarray) -> Result | None:
        pool, gossip = self._current_pool(), self._exchange.gossip
        about = layout, vector.size, sorted(gossip.reached), self.final
        own = Call(self._node.kit.name, kind, gossip.learner.steps, *about, self._done, self._begun)
        told = pool.announce("what each site has come for", [[msgspec.json.encode(own).decode()]])
        calls = [msgspec.json.decode(text, type=Call) for text in told]
        served, givers = _choose(calls)
        if not givers:  # Each keeps what it has.
            if own in served and kind == "average":
                log.info("The others are past step %d, so its average is this site's.", own.step)
            return Result([vector], [own]) if own in served else None
        if other := next((c for c in served if c.layout != served[0].layout), None):
            if own in served:
                raise ValueError(
                    f"{served[0].name} averages {served[0].layout:.300}, and {other.name}"
                    f" {other.layout:.300}. Call `average` alike at all sites."
                )
            return None
        averaging, fresh = served[0].kind == "average", givers == served
        if averaging and fresh and own in served:
            self._begun = 1 + max(max(call.done, call.begun) for call in calls)
        shares = [vector if fresh else self._last] if averaging else self._model()
        if own not in givers:
            shares = [np.zeros(served[0].size)] if averaging else map(np.zeros_like, shares)
        totals = [pool.sum("the values to average", [share], share.dtype) for share in shares]
        if own not in served:
            return None
        if averaging:
            self._done, self._last = self._begun, totals[0]
        return Result(totals, givers)

    def _current_pool(self) -> RemotePool:
        node, links = self._node, self._node.links
        while not self._pool or self._pool.is_stale():
            node.require_standing()
            unsettled = links.missing and node.now() < links.members_since + _SETTLE_SECONDS
            if links.membership.up != {links.name} and unsettled and not links.has_left:
                self._exchange.rest(lambda: False)
            else:
                self._pool = RemotePool(node, "+", self._exchange.rest)
        return self._pool


def _choose(calls: list[Call]) -> tuple[list[Call], list[Call]]:
    """Those who are served now, and those who give what they get."""
    finishing, averaging = ([c for c in calls if c.kind == kind] for kind in ("finish", "average"))
    if finishing and (finished := [call for call in calls if call.final]):
        return finishing, finished[:1]
    for giver in calls:  # It got an average whose way to others a death broke off.
        if missed := [call for call in averaging if call.begun == giver.done > call.done]:
            return missed, [giver]
    newest = max(call.done for call in calls)
    steps = [call.step for call in averaging if call.done == newest]
    if late := [c for c in averaging if c.done < newest and c.step < min(steps, default=0)]:
        return late, []  # They have returned, and repeat steps that the others are past.
    served = averaging or finishing
    return served or calls, served
