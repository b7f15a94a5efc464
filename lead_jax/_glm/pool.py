"""All that one holder of rows learns of the others. A job is written once, against a pool."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Protocol

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import ArrayLike


class Pool(Protocol):
    """A process passes a value for each member that it holds, and all get the same result."""

    def sum(self, values: Iterable[ArrayLike]) -> np.ndarray: ...

    def max(self, values: Iterable[ArrayLike]) -> np.ndarray: ...

    def union(self, sets: Iterable[Iterable[str]]) -> list[str]:
        """Sorted."""

    def broadcast(self, value: bytes) -> bytes:
        """The first member's."""


@dataclasses.dataclass
class LocalPool:
    """Members in memory.

    Attributes:
        over_processes: Each process of a cluster holds only some of the members' numbers.
        message_bytes: What the sums would put on each link of a tree, in each direction.
    """

    over_processes: bool = False
    message_bytes: int = 0

    def sum(self, values: Iterable[ArrayLike]) -> np.ndarray:
        return self._combine(np.add, values)

    def max(self, values: Iterable[ArrayLike]) -> np.ndarray:
        return self._combine(np.maximum, values)

    def union(self, sets: Iterable[Iterable[str]]) -> list[str]:
        return sorted(set().union(*sets))

    def broadcast(self, value: bytes) -> bytes:
        return value

    def _combine(self, operation: np.ufunc, values: Iterable[ArrayLike]) -> np.ndarray:
        total = np.asarray(functools.reduce(operation, values), np.float64)
        self.message_bytes += total.nbytes
        if not self.over_processes or jax.process_count() == 1:
            return total
        with jax.enable_x64():
            return operation.reduce(multihost_utils.process_allgather(total))


def symmetric(triangle: np.ndarray, size: int) -> np.ndarray:
    """From its upper triangle, which is all that is sent of it."""
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = triangle
    return matrix + np.triu(matrix, 1).T
