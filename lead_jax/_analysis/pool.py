"""The pool that a plan needs: it says what each sum is, and takes the maximum of flags alone."""

import dataclasses
import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lead_jax._glm import exact
from lead_jax._glm.pool import LocalPool, Pool

Key = TypeVar("Key", bound=Hashable)


class PlanPool(Pool, Protocol):
    """A sum that would overflow comes back as NaN. `rounds` counts the sums and the maxima."""

    rounds: int

    def about(self, topic: str, words: Sequence[str] = ()) -> Self:
        """Name the next sums for the record. `words` are those that this holder puts in them."""


class Sent(NamedTuple):
    topic: str
    words: Sequence[str]
    numbers: int


@dataclasses.dataclass
class RehearsalPool(LocalPool):
    """The sites' arithmetic without their masks, which cancel."""

    rounds: int = 0
    sent: list[Sent] = dataclasses.field(default_factory=list)
    _topic: tuple[str, Sequence[str]] = ("", ())

    def about(self, topic: str, words: Sequence[str] = ()) -> Self:
        self._topic = topic, words
        return self

    def sum(self, values: Iterable[ArrayLike]) -> np.ndarray:
        own = self._noted(values)
        if not all(map(exact.fits, own)):
            return np.full(own[0].shape, np.nan)
        return exact.unpacked(sum(map(exact.packed, own)), own[0].size).reshape(own[0].shape)

    def max(self, values: Iterable[ArrayLike]) -> np.ndarray:
        return np.max(self._noted(values), axis=0)

    def _noted(self, values: Iterable[ArrayLike]) -> list[np.ndarray]:
        own = [np.asarray(value, float) for value in values]
        self.rounds += 1
        self.sent.append(Sent(*self._topic, own[0].size))
        return own


def totals(
    pool: PlanPool, topic: str, own: Sequence[Mapping[Key, Any]], flags: bool = False
) -> dict[Key, np.ndarray]:
    """Many arrays in one round. With `flags`, whether each is set at any holder."""
    shapes = {key: np.shape(value) for key, value in own[0].items()}
    if not shapes:
        return {}
    flat = [np.concatenate([np.ravel(part[key]) for key in shapes], dtype=float) for part in own]
    total = pool.about(topic).max(flat) > 0 if flags else pool.about(topic).sum(flat)
    parts = np.split(total, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()]))
    return {key: part.reshape(shapes[key]) for key, part in zip(shapes, parts, strict=False)}


def value_flags(value: bytes) -> np.ndarray:
    """24 bits of the value's hash above their opposites, for `totals` and then `values_differ`."""
    bits = np.unpackbits(np.frombuffer(hashlib.sha256(value).digest()[:3], "B"))
    return np.array([bits, 1 - bits])


def values_differ(pooled_flags: np.ndarray) -> bool:
    """A bit and its opposite are both set only if two holders have different values."""
    return bool(pooled_flags.all(axis=0).any())
