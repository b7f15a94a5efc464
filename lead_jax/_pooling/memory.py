"""Pools whose members are in memory, for simulations and rehearsals."""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import ArrayLike

from lead_jax._pooling import fixed_point, hidden_names


@dataclasses.dataclass
class LocalPool:
    """An open pool.

    Attributes:
        over_processes: Each process of a cluster holds only some of the members' numbers.
        message_bytes: What the sums would put on each link of a tree, in each direction.
    """

    over_processes: bool = False
    message_bytes: int = 0
    rounds: int = 0

    def sum(self, about: str, values: Iterable[ArrayLike]) -> np.ndarray:
        return self._combine(np.add, values)

    def max(self, about: str, values: Iterable[ArrayLike]) -> np.ndarray:
        return self._combine(np.maximum, values)

    def any(self, about: str, flags: Iterable[ArrayLike]) -> np.ndarray:
        return self._combine(np.logical_or, flags) > 0

    def announce(self, about: str, texts: Iterable[Collection[str]]) -> list[str]:
        self.rounds += 1
        return sorted(set().union(*texts))

    def names(self, about: str, words: Iterable[Collection[str]]) -> list[str]:
        return self.announce(about, words)

    def _combine(self, operation: np.ufunc, values: Iterable[ArrayLike]) -> np.ndarray:
        total = np.asarray(functools.reduce(operation, values), np.float64)
        self.rounds += 1
        self.message_bytes += total.nbytes
        if not self.over_processes or jax.process_count() == 1:
            return total
        with jax.enable_x64():
            return operation.reduce(multihost_utils.process_allgather(total))


class Sent(NamedTuple):
    """One round of a masked pool. `words` are the names that lie in its numbers."""

    about: str
    numbers: int
    words: Sequence[str] = ()


@dataclasses.dataclass
class RehearsalPool:
    """A masked pool's arithmetic without its masks, which cancel. It lists what it would send."""

    sent: list[Sent] = dataclasses.field(default_factory=list)
    rounds: int = 0

    def sum(self, about: str, values: Iterable[ArrayLike], words: Sequence[str] = ()) -> np.ndarray:
        parts = [np.asarray(value, float) for value in values]
        self._record(Sent(about, parts[0].size, words))
        if not all(map(fixed_point.fits, parts)):
            return np.full(parts[0].shape, np.nan)
        total = sum(map(fixed_point.packed, parts))
        return fixed_point.unpacked(total, parts[0].size).reshape(parts[0].shape)

    def any(self, about: str, flags: Iterable[ArrayLike]) -> np.ndarray:
        found = np.any([np.asarray(part, bool) for part in flags], axis=0)
        self._record(Sent(about, found.size))
        return found

    def names(self, about: str, words: Iterable[Collection[str]]) -> list[str]:
        return hidden_names.pooled(self.sum, about, list(words))

    def announce(self, about: str, texts: Iterable[Collection[str]]) -> list[str]:
        return sorted(set().union(*texts))

    def _record(self, sent: Sent) -> None:
        self.rounds += 1
        self.sent.append(sent)
