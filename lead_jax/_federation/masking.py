"""A pool in which only the total of all sites is ever seen.

For each pair of sites, one adds a stream from their key to its numbers, and the other subtracts it.
"""

import functools
import hashlib
import itertools
import json
import secrets
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lead_jax._federation.identity.pairs import PairKeys
from lead_jax._federation.net.node import Node
from lead_jax._federation.protocol.messages import Body, Refused
from lead_jax._federation.tree import Tree
from lead_jax._pooling import fixed_point, hidden_names
from lead_jax._utils.keystream import keystream

_ENTRIES_IN_A_MESSAGE = 2**19


class MaskedPool(Tree):
    """Exchange public keys with every site, and derive the pairwise masks.

    Attributes:
        roll: The `statement` of each site, which it sends in the open with its key.
    """

    def __init__(self, node: Node, keys: PairKeys, statement: Any) -> None:
        super().__init__(node, "#")
        name, self._streams = node.kit.name, itertools.count()
        entry = json.dumps([name, keys.announcement, secrets.token_hex(16), statement])
        told = self.announce("the roll: each site's public key, and its min_cell", [[entry]])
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

    def sum(self, about: str, values: Iterable[ArrayLike], words: Sequence[str] = ()) -> np.ndarray:
        local = np.asarray(functools.reduce(np.add, values), float)
        totals = [self._sum(about, part, words) for part in self._parts(local)]
        return np.concatenate(totals).reshape(local.shape)

    def any(self, about: str, flags: Iterable[ArrayLike]) -> np.ndarray:
        local = np.asarray(functools.reduce(np.logical_or, flags), bool)
        found = [self._any(about, part) for part in self._parts(local)]
        return np.concatenate(found).reshape(local.shape)

    def names(self, about: str, words: Iterable[Collection[str]]) -> list[str]:
        return hidden_names.pooled(self.sum, about, list(words))

    def _parts(self, values: np.ndarray) -> list[np.ndarray]:
        self.rounds += 1
        return np.split(
            values.ravel(), range(_ENTRIES_IN_A_MESSAGE, values.size, _ENTRIES_IN_A_MESSAGE)
        )

    def _masks(self, size: int) -> Iterable[tuple[int, int]]:
        number = next(self._streams)
        for sign, key in self._pairs:
            yield sign, int.from_bytes(keystream(key, number, fixed_point.BYTES * size), "little")

    def _sum(self, about: str, values: np.ndarray, words: Sequence[str]) -> np.ndarray:
        """On the way, None stands for a sum that has overflowed at some site."""
        size = values.size
        mask = sum(sign * stream for sign, stream in self._masks(size))
        masked = fixed_point.packed(values) + mask if fixed_point.fits(values) else None

        def added(first: int | None, second: int | None) -> int | None:
            return None if first is None or second is None else first + second

        def written(total: int | None) -> bytes | None:
            return None if total is None else fixed_point.as_bytes(total, size)

        total = self._combine(about, "masked", masked, added, written, _reader(size), words)
        return np.full(size, np.nan) if total is None else fixed_point.unpacked(total, size)

    def _any(self, about: str, flags: np.ndarray) -> np.ndarray:
        """A flag that is set becomes a random number, so the total does not count the sites.

        The numbers add bit by bit, as a carry would run into the next flag.
        """
        size = flags.size
        random = np.frombuffer(secrets.token_bytes(fixed_point.BYTES * size), np.uint8)
        entries = random.reshape(size, fixed_point.BYTES) * flags[:, None]
        masked = int.from_bytes(entries.tobytes(), "little")
        for _, stream in self._masks(size):
            masked ^= stream
        written = functools.partial(fixed_point.as_bytes, size=size)
        total = self._combine(about, "masked", masked, int.__xor__, written, _reader(size))
        return np.frombuffer(written(total), np.uint8).reshape(entries.shape).any(axis=1)


def _reader(size: int) -> Any:
    def read(body: Body | None) -> int | None:
        if body is not None and len(body) != fixed_point.BYTES * size:
            raise Refused("it sent a sum of the wrong size")
        return None if body is None else int.from_bytes(body, "little")

    return read
