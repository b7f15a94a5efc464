"""Common work for sites whose loops run at their own pace.

A site that wants some waits in a meeting, and goes on mixing there. When all have come, they tell
each other what they want, and serve one kind of call. The others then meet again.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import msgspec

from lead_jax._federation.exchange import Exchange
from lead_jax._federation.pool import RemotePool
from lead_jax._federation.protocol.links import BRIDGE_AFTER_SECONDS
from lead_jax._federation.tree import ViewChanged

# A site that comes to `fetch` wants the final model, but only if another site has it already.
Kind: TypeAlias = Literal["average", "evaluate", "finish", "fetch", "end"]

_SETTLE_SECONDS = BRIDGE_AFTER_SECONDS + 3  # For the sites on both sides of a gap to link up.


class Final(msgspec.Struct, frozen=True):
    """What is known of a final model.

    Attributes:
        sites: Those who finished together.
        reached: Those whose gradients have reached it.
        best_step: With early stopping, the step at which it was the mean model.
        privacy: For a private model, the guarantee of the site that has spent the most.
        lost: The private sites of which too many steps are not in it.
    """

    sites: list[str]
    reached: list[str]
    step: int
    best_step: int | None = None
    privacy: dict[str, Any] | None = None
    lost: list[str] = []


class Call(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a site has come for, and what it could give to others.

    Attributes:
        turn: How many such calls it has made at this step before.
        layout, size: Of its vector to average.
        loss: With its weight, where that vector holds its loss on the final model.
        done, begun: The numbers of its last average, and of one that a change of members broke off.
        reached: The sites whose gradients have reached its model.
        final_is_stored: Its `final` is from a checkpoint, and gives way to further steps.
        kept: The step of the best model that it has kept.
        privacy, has_lost_steps: A private site's own, when it finishes.
    """

    name: str
    kind: Kind
    step: int
    turn: int = 0
    layout: str = ""
    size: int = 0
    loss: tuple[float, float] | None = None
    done: int = 0
    begun: int = 0
    reached: list[str] = []
    final: Final | None = None
    final_is_stored: bool = False
    kept: int | None = None
    privacy: dict[str, Any] | None = None
    has_lost_steps: bool = False


class Served(NamedTuple):
    """This site's own call is answered."""

    answer: Any = None


class Service(Protocol):
    def describe(self, call: Call) -> Call:
        """Add what this site could give."""

    def first_step(self, calls: Sequence[Call]) -> float | None:
        """The earliest step among the calls that it would serve, or None if there are none."""

    def serve(self, pool: RemotePool, calls: Sequence[Call], own: Call) -> Served | None:
        """Every site of the pool takes part, whatever it has come for."""


class Meetings:
    def __init__(self, exchange: Exchange, services: Sequence[Service]) -> None:
        self._exchange, self._node, self._services = exchange, exchange.node, services
        self._pool: RemotePool | None = None

    def attend(self, call: Callable[[], Call], before: Callable[[], None] = lambda: None) -> Any:
        """The answer to this site's call. `before` may wait for missing members, in each try."""
        while True:
            try:
                before()
                if served := self._meet(call()):
                    return served.answer
            except ViewChanged:
                self._pool = None

    def await_the_end(self, call: Callable[[], Call]) -> RemotePool:
        """Serve the others until all present sites have come to end. Raises ViewChanged."""
        while not self._meet(call()):
            pass
        assert self._pool
        return self._pool

    def _meet(self, own: Call) -> Served | None:
        pool = self._current_pool()
        for service in self._services:
            own = service.describe(own)
        told = pool.announce("what each site has come for", [[msgspec.json.encode(own).decode()]])
        calls = [msgspec.json.decode(text, type=Call) for text in told]
        steps = ((service.first_step(calls), service) for service in self._services)
        wanted = [(step, service) for step, service in steps if step is not None]
        if not wanted:
            return Served()
        return min(wanted, key=lambda pair: pair[0])[1].serve(pool, calls, own)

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
