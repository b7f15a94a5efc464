"""A key for each pair of sites, which nobody else knows, and streams of bytes from it.

The organizer made every kit's key, so that key only signs. The secret is new in each process, and
is never stored.
"""

import json

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, x25519
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from lead_jax._federation.identity import kits
from lead_jax._federation.identity.kits import Kit
from lead_jax._federation.identity.roster import Roster

_CONTEXT = b"lead-jax pair key 1 "


class PairKeys:
    """`announcement` is this site's signed public key, which any member may pass along."""

    def __init__(self, kit: Kit) -> None:
        self._kit, self._private = kit, x25519.X25519PrivateKey.generate()
        public = self._private.public_key().public_bytes_raw()
        signer = serialization.load_pem_private_key(kit.key, None)
        assert isinstance(signer, ec.EllipticCurvePrivateKey)
        signature = signer.sign(_CONTEXT + public, kits.SIGNATURE)
        self.announcement = json.dumps([kit.certificate.decode(), public.hex(), signature.hex()])
        self._secrets: dict[tuple[str, str], bytes] = {}

    def key(self, name: str, announcement: str, roster: Roster, purpose: str) -> bytes:
        """The same at both sites of a pair, and another for each purpose."""
        if (name, announcement) not in self._secrets:
            public = x25519.X25519PublicKey.from_public_bytes(
                self._public(name, announcement, roster)
            )
            self._secrets[name, announcement] = self._private.exchange(public)
        derivation = HKDF(hashes.SHA256(), 32, None, _CONTEXT + purpose.encode())
        return derivation.derive(self._secrets[name, announcement])

    def _public(self, name: str, announcement: str, roster: Roster) -> bytes:
        try:
            text, public, signature = json.loads(announcement)
            certificate = x509.load_pem_x509_certificate(text.encode())
            certificate.verify_directly_issued_by(
                x509.load_pem_x509_certificate(self._kit.authority)
            )
            signer, (owner, serial) = certificate.public_key(), kits.identity(text.encode())
            assert isinstance(signer, ec.EllipticCurvePublicKey)
            signer.verify(
                bytes.fromhex(signature), _CONTEXT + bytes.fromhex(public), kits.SIGNATURE
            )
            if owner == name and not roster.why_void(name, serial):
                return bytes.fromhex(public)
        except (ValueError, TypeError, AttributeError, InvalidSignature):
            pass
        raise ValueError(
            f"The key that came for {name} is not signed by its kit, so nothing is sent under it."
            " Tell the organizer."
        )
