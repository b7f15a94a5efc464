"""The open pool of all present sites, in which a neighbour sees a site's own values."""

import functools
import itertools
from collections.abc import Collection, Iterable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lead_jax._federation.net.node import Node, log
from lead_jax._federation.protocol.messages import Body, Refused
from lead_jax._federation.tree import Tree

_SETTLE_SECONDS = 0.3  # Links come in bursts.
_POLL_SECONDS = 0.25


class RemotePool(Tree):
    def sum(
        self, about: str, values: Iterable[ArrayLike], dtype: DTypeLike = np.float64
    ) -> np.ndarray:
        return self._arrays(about, np.add, values, dtype)

    def max(self, about: str, values: Iterable[ArrayLike]) -> np.ndarray:
        return self._arrays(about, np.maximum, values, np.float64)

    def any(self, about: str, flags: Iterable[ArrayLike]) -> np.ndarray:
        local = np.asarray(functools.reduce(np.logical_or, flags), bool)
        packed = self._arrays(about, np.bitwise_or, [np.packbits(local.ravel())], np.uint8)
        return np.unpackbits(packed, count=local.size).reshape(local.shape) > 0

    def names(self, about: str, words: Iterable[Collection[str]]) -> list[str]:
        return self.announce(about, words)

    def _arrays(
        self, about: str, operation: np.ufunc, values: Iterable[ArrayLike], dtype: DTypeLike
    ) -> np.ndarray:
        """A model that blows up overflows. All then get NaN, and none is ever sent."""
        local = np.asarray(functools.reduce(operation, values), dtype)

        def read(body: Body | None) -> np.ndarray:
            if body is None:
                return np.full(local.shape, np.nan, dtype)
            if (
                len(body) != local.nbytes
                or not np.isfinite(array := np.frombuffer(body, dtype)).all()
            ):
                raise Refused("it sent a sum of the wrong size, or one that is not finite")
            return array.reshape(local.shape).copy()

        def written(array: np.ndarray) -> bytes | None:
            return array.tobytes() if np.isfinite(array).all() else None

        self.rounds += 1
        return self._combine(about, "numbers", local, operation, written, read)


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
        missing, late = pool.any("whether to wait for a member", [[bool(links.missing), late]])
        if late or not missing:
            break
        if turn == 4:
            log.info("Waiting up to %g s for %s.", wait, ", ".join(links.missing))
        node.wait_for(pool.is_stale, _POLL_SECONDS)
    return pool
