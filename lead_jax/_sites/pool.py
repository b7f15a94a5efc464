"""Values of all present sites, combined up a spanning tree and sent back down it."""

import functools
import itertools
import json
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lead_jax._sites.node import Node
from lead_jax._sites.wire import Body, Message

T = TypeVar("T")


class ViewChanged(Exception):
    """A site came or went. All who are present start their common work again."""


class Pool:
    """All sites of a view make the same calls in the same order, and get the same bits."""

    def __init__(self, node: Node) -> None:
        self.node, self._numbers = node, itertools.count()
        with node.changed:
            self.view, self._peers = node.view, dict(node.peers)

    def sum(self, values: Iterable[ArrayLike]) -> np.ndarray:
        return self._arrays(np.add, values)

    def max(self, values: Iterable[ArrayLike]) -> np.ndarray:
        return self._arrays(np.maximum, values)

    def merge(self, value: T, merge: Callable[[T, T], T]) -> T:
        """For JSON. The first site's value is the first argument."""

        def merged(first: Body, second: Body) -> bytes:
            return json.dumps(merge(json.loads(first), json.loads(second))).encode()

        return json.loads(self._combine(json.dumps(value).encode(), merged, None))

    def check(self) -> None:
        if self.node.view.label != self.view.label or self.node.finished:
            raise ViewChanged

    def _arrays(self, operation: np.ufunc, values: Iterable[ArrayLike]) -> np.ndarray:
        def combined(first: Body, second: Body) -> bytes:
            return operation(np.frombuffer(first), np.frombuffer(second)).tobytes()

        own = np.asarray(functools.reduce(operation, values), np.float64)
        return (
            np.frombuffer(self._combine(own.tobytes(), combined, own.nbytes))
            .reshape(own.shape)
            .copy()
        )

    def _combine(self, value: Body, merge: Callable[[Body, Body], Body], size: int | None) -> Body:
        self.check()
        header = {"kind": "pool", "epoch": self.view.label, "number": next(self._numbers)}
        for child in self.view.children:
            value = merge(value, self._receive(child, header["number"], size))
        if self.view.parent is not None:
            self.node.send(self._peers[self.view.parent], Message(header, value))
            value = self._receive(self.view.parent, header["number"], size)
        for child in self.view.children:
            self.node.send(self._peers[child], Message(header, value))
        return value

    def _receive(self, name: str, number: object, size: int | None) -> Body:
        peer = self._peers[name]
        inbox = peer.inbox["pool"]
        with self.node.changed:
            while not (inbox and inbox[0].header.get("epoch") == self.view.label):
                self.check()
                self.node.changed.wait(0.5)
            header, body = inbox.popleft()
        if header.get("number") != number or size not in (None, len(body)):
            self.node.drop(peer, "it sent a sum out of turn, or of the wrong size")
            raise ViewChanged
        return body
