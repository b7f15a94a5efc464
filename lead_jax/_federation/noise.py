"""A site's noise: its own from the operating system, and its pairs' from their secret streams."""

import math
from typing import NamedTuple

import numpy as np

from lead_jax._federation.identity.pairs import PairKeys
from lead_jax._federation.net.node import Node
from lead_jax._privacy import randomness
from lead_jax._privacy.mechanism import Private
from lead_jax._utils.keystream import keystream

_SECONDS_FOR_KEYS = 60
_TOPIC = "noise"


def normal(key: bytes, number: int, size: int) -> np.ndarray:
    """From a pair's stream."""
    return randomness.normal_from(keystream(key, number, 8 * size))


class Partner(NamedTuple):
    """
    Attributes:
        multiplier: Of the pair's noise, with this site's sign.
        cover: The variance of it that the partner's own release leaves hidden.
    """

    key: bytes
    multiplier: float
    cover: float


class Noise:
    """Making one tells the others this site's key, and waits a little for theirs.

    Attributes:
        members: As this site counts them. Its own noise never falls under what they call for.
        least_honest, most_own: Over the steps so far.
    """

    def __init__(self, private: Private, node: Node) -> None:
        self._private, self._node, self._keys, links = private, node, PairKeys(node.kit), node.links
        self.members, self._last_step = len(links.members), -1
        self.least_honest, self.most_own = private.honest(self.members), 0.0
        self._known: dict[tuple[str, str], Partner] = {}
        if private.pair_multiplier(self.members):
            with node.lock:
                links.post(_TOPIC, [self.members, private.multiplier, self._keys.announcement])
            node.wait_for(
                lambda: all(links.posted(name, _TOPIC) for name in links.present), _SECONDS_FOR_KEYS
            )

    def draw(self, step: int, size: int) -> np.ndarray:
        """In units of the clip. A pair's noise cancels whenever each of the two takes that step."""
        private, partners = self._private, self._partners()
        assert step > self._last_step, "A pair's noise must never be used twice."
        covers = sorted(partner.cover for partner in partners)
        covers = covers[: max(0, len(covers) - private.colluders)]
        own = math.sqrt(
            max(private.multiplier**2 - sum(covers), private.own_multiplier(self.members) ** 2)
        )
        self._last_step, self.most_own = step, max(self.most_own, own)
        self.least_honest = min(self.least_honest, 1 + len(covers))
        total = own * randomness.normal(size)
        for partner in partners:
            total += partner.multiplier * normal(partner.key, step, size)
        return total

    def _partners(self) -> list[Partner]:
        links, name = self._node.links, self._node.kit.name
        with self._node.lock:
            told = [(n, links.posted(n, _TOPIC)) for n in sorted(links.present - {name})]
            shares = bool(links.posted(name, _TOPIC))
        return [self._partner(other, *said) for other, said in told if said and shares]

    def _partner(self, name: str, members: int, multiplier: float, announcement: str) -> Partner:
        if (name, announcement) not in self._known:
            if multiplier != self._private.multiplier:
                raise ValueError(
                    f"{name} came to a noise multiplier of {multiplier}, and this site to"
                    f" {self._private.multiplier}. Install the same dp-accounting at both."
                )
            key = self._keys.key(name, announcement, self._node.links.roster, "noise")
            pair = self._private.pair_multiplier(max(members, self.members))
            cover = 1 / (pair**-2 + self._private.own_multiplier(members) ** -2)
            self._known[name, announcement] = Partner(
                key, pair if self._node.kit.name < name else -pair, cover
            )
        return self._known[name, announcement]
