"""Encryption between the two ends of a tunnel, by X25519, HKDF and AES-GCM from `cryptography`.

Each end signs a fresh public key with its kit. Each direction has its own key and counts its
pieces, so a piece that is changed, dropped, repeated or sent back does not open.
"""

import itertools

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from lead_jax._federation.identity.kits import Kit
from lead_jax._federation.identity.pairs import PairKeys, derive

_PIECE_BYTES, _TAG_BYTES = 2**24, 16  # One call of AESGCM takes under 2 GiB.


class Seal:
    """One end. Its `greeting` goes to the other, and it can be used after `accept`."""

    def __init__(self, kit: Kit) -> None:
        self._name, self._keys = kit.name, PairKeys(kit)
        self.greeting = self._keys.announcement.encode()
        self._sent, self._received = itertools.count(), itertools.count()

    def accept(self, greeting: bytes) -> tuple[str, str, str]:
        """The name, the serial and the key's fingerprint that the far end has proved."""
        announcement = greeting.decode(errors="replace")
        if not (signer := self._keys.signer(announcement)):
            raise ValueError("its key is not signed by a kit of this network")
        secret = self._keys.shared_secret(announcement)
        self._outgoing = AESGCM(derive(secret, f"tunnel {self._name} > {signer.name}"))
        self._incoming = AESGCM(derive(secret, f"tunnel {signer.name} > {self._name}"))
        return signer.name, signer.serial, signer.key

    def seal(self, plain: bytes) -> bytes:
        pieces = _pieces(plain, _PIECE_BYTES)
        return b"".join(self._outgoing.encrypt(_nonce(next(self._sent)), p, None) for p in pieces)

    def open(self, sealed: bytes | bytearray) -> bytes:
        try:
            return b"".join(
                self._incoming.decrypt(_nonce(next(self._received)), piece, None)
                for piece in _pieces(sealed, _PIECE_BYTES + _TAG_BYTES)
            )
        except InvalidTag:
            raise ValueError("a message was changed on its way") from None


def _pieces(content: bytes | bytearray, size: int) -> list[memoryview]:
    return [memoryview(content)[start : start + size] for start in range(0, len(content), size)]


def _nonce(number: int) -> bytes:
    return number.to_bytes(12, "big")
