"""What a pool offers. A job is written once against it, and runs in memory or between sites."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

Key = TypeVar("Key", bound=Hashable)


class Pool(Protocol):
    """All members make the same calls in the same order, and get the same answers.

    A process passes one value for each member that it holds. `about` says in words what the call
    sends, for the site's record and for a dry run.
    """

    @property
    def rounds(self) -> int:
        """How many exchanges the calls so far have taken."""

    def sum(self, about: str, values: Iterable[ArrayLike]) -> np.ndarray:
        """The members' total. Between sites it is NaN if it overflows."""

    def any(self, about: str, flags: Iterable[ArrayLike]) -> np.ndarray:
        """For each flag, whether some member has set it."""

    def names(self, about: str, words: Iterable[Collection[str]]) -> list[str]:
        """All members' words, sorted. Under masks, nobody learns whose they are."""

    def announce(self, about: str, texts: Iterable[Collection[str]]) -> list[str]:
        """All members' texts, sorted. They travel in the open, even from a masked pool."""


@runtime_checkable
class OpenPool(Pool, Protocol):
    """A pool with no masks, in which a neighbour sees a site's own values."""

    def max(self, about: str, values: Iterable[ArrayLike]) -> np.ndarray:
        """The greatest of the members' values."""


def sum_by_key(pool: Pool, about: str, parts: Sequence[Mapping[Key, Any]]) -> dict[Key, np.ndarray]:
    """Sum many arrays in one round. Each member's part has the same keys and shapes."""
    if not parts[0]:
        return {}
    return _split(pool.sum(about, _joined(parts)), parts[0])


def any_by_key(pool: Pool, about: str, parts: Sequence[Mapping[Key, Any]]) -> dict[Key, np.ndarray]:
    """Pool many arrays of flags in one round."""
    if not parts[0]:
        return {}
    return _split(pool.any(about, _joined(parts)), parts[0])


def names_by_key(
    pool: Pool, about: str, parts: Sequence[Mapping[str, Collection[str]]]
) -> dict[str, list[str]]:
    """Pool the words of many columns at once. A key has no tab, as no tidied name has."""
    found: dict[str, list[str]] = {key: [] for key in parts[0]}
    if not found:
        return found
    entries = (
        [f"{key}\t{word}" for key, words in part.items() for word in words] for part in parts
    )
    for entry in pool.names(about, entries):
        key, _, word = entry.partition("\t")
        found.setdefault(key, []).append(word)
    return found


def symmetric(triangle: np.ndarray, size: int) -> np.ndarray:
    """Rebuild a symmetric matrix from its upper triangle, which is all that is sent of it."""
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = triangle
    return matrix + np.triu(matrix, 1).T


def _joined(parts: Sequence[Mapping[Key, Any]]) -> Iterable[np.ndarray]:
    for part in parts:
        yield np.concatenate([np.ravel(part[key]) for key in parts[0]], dtype=float)


def _split(joined: np.ndarray, like: Mapping[Key, Any]) -> dict[Key, np.ndarray]:
    ends = np.cumsum([np.size(value) for value in like.values()])
    pieces = zip(like.items(), np.split(joined, ends[:-1]), strict=True)
    return {key: piece.reshape(np.shape(value)) for (key, value), piece in pieces}
