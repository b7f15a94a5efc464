"""The spanning tree of all present sites. Values are combined up it, and sent back down it."""

import itertools
import operator
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Literal, TypeVar

import msgspec

from lead_jax._federation.net.node import Node
from lead_jax._federation.protocol.messages import Body, Message, Pooled, Refused

T = TypeVar("T")
Wait = Callable[[Callable[[], bool]], object]


class ViewChanged(Exception):
    """A site came or went. All who are present start their common work again."""


class Tree:
    """What the open pool and the masked one share. It sends no numbers by itself.

    All sites of a view make the same calls in the same order, and get the same bits.

    Args:
        purpose: Keeps its messages apart from those of another tree on the same view.
        wait: Returns when its argument is true, or sooner. It may do other work meanwhile.
    """

    def __init__(self, node: Node, purpose: str = "", wait: Wait | None = None) -> None:
        self.node, self._numbers, self.rounds = node, itertools.count(), 0
        self._wait = wait or (lambda ready: node.wait_for(ready, 60))
        with node.lock:
            self.view, self._peers = node.links.view, dict(node.links.peers)
            self.terms = node.links.terms
        self.epoch = self.view.label + purpose

    def announce(self, about: str, texts: Iterable[Collection[str]]) -> list[str]:
        def read(body: Body) -> set[str]:
            try:
                return msgspec.json.decode(body, type=set[str])
            except msgspec.DecodeError:
                raise Refused("it sent a malformed set") from None

        def written(words: set[str]) -> bytes:
            return msgspec.json.encode(sorted(words))

        local = {str(text) for part in texts for text in part}
        return sorted(self._combine(about, "text", local, operator.or_, written, read))

    def check(self) -> None:
        if self.is_stale():
            raise ViewChanged

    def is_stale(self) -> bool:
        """Sites also stop agreeing as soon as one hands them terms that were agreed earlier."""
        links = self.node.links
        has_changed = links.view.label != self.view.label or links.terms != self.terms
        return has_changed or bool(links.stopped or links.must_stop)

    def _combine(
        self,
        about: str,
        form: Literal["numbers", "text", "masked"],
        value: T,
        merge: Callable[[T, T], T],
        written: Callable[[T], bytes | None],
        read: Callable[[Any], T],
        words: Sequence[str] = (),
    ) -> T:
        """Merge all sites' values. `words` are those that lie, masked, in this site's."""
        self.check()
        number, sent_log = next(self._numbers), self.node.sent_log
        if sent_log:
            sent_log.words = words
        # Only a site's record reads `about`, so a site that keeps none spares its bytes.
        up = Pooled(self.epoch, number, form=form, about=about if sent_log else "")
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
            header, body, _ = inbox.popleft()
            try:
                if header.number != number:
                    raise Refused("it sent a sum out of turn")
                return read(None if header.overflow else body)
            except (Refused, TypeError) as refusal:
                self.node.links.drop(self._peers[name], str(refusal))
                raise ViewChanged from None
