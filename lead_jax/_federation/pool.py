"""The open pool of all present sites, in which a neighbour sees a site's own values."""

import functools
from collections.abc import Collection, Iterable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lead_jax._federation.protocol.messages import Body, Refused
from lead_jax._federation.tree import Tree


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
