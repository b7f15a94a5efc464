"""A pool in which only the total of all sites is ever seen.

For each pair of sites, one adds a stream from their key to its numbers, and the other subtracts it.
"""

import functools
import hashlib
import itertools
import json
import secrets
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lead_jax._federation.identity.pairs import PairKeys
from lead_jax._federation.net.node import Node
from lead_jax._federation.pool import RemotePool
from lead_jax._federation.protocol.messages import Body, Refused
from lead_jax._glm import exact
from lead_jax._utils.keystream import keystream

_ENTRIES_IN_A_MESSAGE = 2**19


class MaskedPool(RemotePool):
    """Making one calls the roll.

    Attributes:
        roll: What each site says of itself in the open, as this one says `own`.
        rounds: The sums and maxima so far.
    """

    def __init__(self, node: Node, keys: PairKeys, own: Any) -> None:
        super().__init__(node, "#")
        name, self.rounds, self._streams = node.kit.name, 0, itertools.count()
        entry = json.dumps([name, keys.announcement, secrets.token_hex(16), own])
        told = self.about("the roll: each site's public key, and its min_cell").union([[entry]])
        if entry not in told:
            raise ValueError("The roll came back without this site, so it sends nothing.")
        # This site's own fresh token is in the digest, so no stream can come a second time.
        purpose = "masks " + hashlib.sha256(json.dumps(told).encode()).hexdigest()
        sites, roster = [json.loads(text) for text in told], node.links.roster
        if sorted(site[0] for site in sites) != list(self.view.sites):
            raise ValueError("The roll does not name each site once, so this one sends nothing.")
        self.roll = {other: said for other, _, _, said in sites}
        self._pairs = [
            (1 if name < other else -1, keys.key(other, announcement, roster, purpose))
            for other, announcement, _, _ in sites
            if other != name
        ]

    def about(self, topic: str, words: Sequence[str] = ()) -> Self:
        self._topic = topic
        if self.node.journal:
            self.node.journal.words = words
        return self

    def sum(self, values: Iterable[ArrayLike], dtype: DTypeLike = np.float64) -> np.ndarray:
        own, totals = np.asarray(functools.reduce(np.add, values), float), []
        for part in self._parts(own):
            total = self._masked(exact.packed(part) if exact.fits(part) else None, part.size)
            totals.append(part + np.nan if total is None else exact.unpacked(total, part.size))
        return np.concatenate(totals).reshape(own.shape)

    def max(self, values: Iterable[ArrayLike]) -> np.ndarray:
        """Of flags alone. One that is set becomes a random number, so a total shows no count."""
        own, totals = np.asarray(functools.reduce(np.maximum, values), float), []
        if not np.isin(own, (0, 1)).all():
            raise TypeError("A masked pool gives no greatest value.")
        for part in self._parts(own):
            entries = np.frombuffer(secrets.token_bytes(exact.BYTES * part.size), "B")
            entries = entries.reshape(part.size, exact.BYTES) * (part[:, None] > 0)
            totals.append(self._any(entries))
        return np.concatenate(totals).reshape(own.shape)

    def _parts(self, values: np.ndarray) -> list[np.ndarray]:
        self.rounds += 1
        return np.split(
            values.ravel(), range(_ENTRIES_IN_A_MESSAGE, values.size, _ENTRIES_IN_A_MESSAGE)
        )

    def _masks(self, size: int) -> Iterable[tuple[int, int]]:
        number = next(self._streams)
        for sign, key in self._pairs:
            yield sign, int.from_bytes(keystream(key, number, exact.BYTES * size), "little")

    def _masked(self, number: int | None, size: int) -> int | None:
        """None stands for a sum that has overflowed somewhere."""
        mask = sum(sign * stream for sign, stream in self._masks(size))

        def added(first: int | None, second: int | None) -> int | None:
            return None if first is None or second is None else first + second

        def written(total: int | None) -> bytes | None:
            return None if total is None else exact.as_bytes(total, size)

        return self._combine(added(number, mask), added, written, _reader(size), "masked")

    def _any(self, entries: np.ndarray) -> np.ndarray:
        """These add bit by bit, as a carry would run into the next flag."""
        size, own = len(entries), int.from_bytes(entries.tobytes(), "little")
        own = functools.reduce(int.__xor__, (stream for _, stream in self._masks(size)), own)
        written = functools.partial(exact.as_bytes, size=size)
        total = self._combine(own, int.__xor__, written, _reader(size), "masked")
        return 1.0 * np.frombuffer(written(total), "B").reshape(entries.shape).any(axis=1)


def _reader(size: int) -> Any:
    def read(body: Body | None) -> int | None:
        if body is not None and len(body) != exact.BYTES * size:
            raise Refused("it sent a sum of the wrong size")
        return None if body is None else int.from_bytes(body, "little")

    return read
