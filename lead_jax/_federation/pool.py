"""The pool of all present sites: values are combined up a spanning tree, and sent back down it."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lead_jax._federation.net.node import Node, log
from lead_jax._federation.protocol.messages import Body, Message, Pooled, Refused

T = TypeVar("T")
Wait = Callable[[Callable[[], bool]], object]
_SETTLE_SECONDS = 0.3  # Links come in bursts.
_POLL_SECONDS = 0.25


class ViewChanged(Exception):
    """A site came or went. All who are present start their common work again."""


class RemotePool:
    """All sites of a view make the same calls in the same order, and get the same bits.

    Args:
        purpose: Keeps its messages apart from those of another pool on the same view.
        wait: Returns when its argument is true, or sooner. It may do other work meanwhile.
    """

    def __init__(self, node: Node, purpose: str = "", wait: Wait | None = None) -> None:
        self.node, self._numbers = node, itertools.count()
        self._wait = wait or (lambda ready: node.wait_for(ready, 60))
        with node.lock:
            self.view, self._peers = node.links.view, dict(node.links.peers)
        self.epoch, self._topic = self.view.label + purpose, ""

    def sum(self, values: Iterable[ArrayLike], dtype: DTypeLike = np.float64) -> np.ndarray:
        return self._arrays(np.add, values, dtype)

    def max(self, values: Iterable[ArrayLike]) -> np.ndarray:
        return self._arrays(np.maximum, values)

    def union(self, sets: Iterable[Iterable[str]]) -> list[str]:
        def read(body: Body) -> set[str]:
            try:
                return msgspec.json.decode(body, type=set[str])
            except msgspec.DecodeError:
                raise Refused("it sent a malformed set") from None

        def written(words: set[str]) -> bytes:
            return msgspec.json.encode(sorted(words))

        own = {str(word) for words in sets for word in words}
        return sorted(self._combine(own, operator.or_, written, read, "text"))

    def broadcast(self, value: bytes) -> bytes:
        own = value * (self.view.parent is None)
        return self._combine(own, lambda first, _: first, bytes, bytes, "text")

    def check(self) -> None:
        if self.is_stale():
            raise ViewChanged

    def is_stale(self) -> bool:
        links = self.node.links
        return links.view.label != self.view.label or bool(links.ended or links.must_stop)

    def _arrays(
        self, operation: np.ufunc, values: Iterable[ArrayLike], dtype: DTypeLike = np.float64
    ) -> np.ndarray:
        """A model that blows up overflows. All then get NaN, and none is ever sent."""
        own = np.asarray(functools.reduce(operation, values), dtype)

        def read(body: Body | None) -> np.ndarray:
            if body is None:
                return np.full(own.shape, np.nan, dtype)
            if (
                len(body) != own.nbytes
                or not np.isfinite(array := np.frombuffer(body, dtype)).all()
            ):
                raise Refused("it sent a sum of the wrong size, or one that is not finite")
            return array.reshape(own.shape).copy()

        def written(array: np.ndarray) -> bytes | None:
            return array.tobytes() if np.isfinite(array).all() else None

        return self._combine(own, operation, written, read)

    def _combine(
        self,
        value: T,
        merge: Callable[[T, T], T],
        written: Callable[[T], bytes | None],
        read: Callable[[Any], T],
        form: Any = "numbers",
    ) -> T:
        self.check()
        number = next(self._numbers)
        up = Pooled(self.epoch, number, form=form, about=self._topic)
        down = msgspec.structs.replace(up, form="total") if form == "masked" else up
        for child in self.view.children:
            value = merge(value, self._receive(child, number, read))
        if self.view.parent is None:
            value = read(written(value))
        else:
            self._send(self.view.parent, up, written(value))
            value = self._receive(self.view.parent, number, read)
        for child in self.view.children:
            self._send(child, down, written(value))
        return value

    def _holds(self, condition: Callable[[], bool]) -> bool:
        with self.node.lock:
            return condition()

    def _send(self, name: str, header: Pooled, body: bytes | None) -> None:
        header = msgspec.structs.replace(header, overflow=body is None)
        with self.node.lock:
            self.node.links.send(self._peers[name], Message(header, body or b""))

    def _receive(self, name: str, number: int, read: Callable[[Any], T]) -> T:
        inbox = self._peers[name].inbox[Pooled]

        def has_come() -> bool:
            return bool(inbox) and inbox[0].header.epoch == self.epoch

        while not self._holds(has_come):
            self.check()
            self._wait(lambda: has_come() or self.is_stale())
        with self.node.lock:
            if not has_come():  # The peer has gone on to another view.
                raise ViewChanged
            header, body = inbox.popleft()
            try:
                if header.number != number:
                    raise Refused("it sent a sum out of turn")
                return read(None if header.overflow else body)
            except (Refused, TypeError) as refusal:
                self.node.links.drop(self._peers[name], str(refusal))
                raise ViewChanged from None


def gather(node: Node, wait: float, kind: type[RemotePool] = RemotePool) -> RemotePool:
    """The pool of all members, or of those present once nobody has come or gone for `wait` s."""
    links = node.links
    node.wait_for(lambda: bool(links.ended), _SETTLE_SECONDS)
    pool = kind(node)
    for turn in itertools.count():
        # With a short wait too, those that are up need a moment to link.
        late = node.now() > links.members_since + max(wait, 1)
        node.require_standing()
        node.require_a_match(out_of_time=late)
        missing, late = pool.max([[bool(links.missing), late]])
        if late or not missing:
            break
        if turn == 4:
            log.info("Waiting up to %g s for %s.", wait, ", ".join(links.missing))
        node.wait_for(pool.is_stale, _POLL_SECONDS)
    return pool
