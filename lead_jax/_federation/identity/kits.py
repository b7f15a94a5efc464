"""A site's kit: its key, its certificate, the authority's, and the signed roster."""

import contextlib
import dataclasses
import datetime
import hmac
import json
import os
import re
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from lead_jax._federation.identity.roster import FORMAT_VERSION, Member, Roster, unstated_by_hand
from lead_jax._utils import files

SIGNATURE = ec.ECDSA(hashes.SHA256())


@dataclasses.dataclass(frozen=True)
class Kit:
    folder: Path
    name: str
    serial: str
    expiry: datetime.datetime
    key: bytes = dataclasses.field(repr=False)
    certificate: bytes
    authority: bytes
    proxy: str | None = dataclasses.field(default=None, repr=False)  # It may hold a password.

    def secret(self, purpose: str) -> bytes:
        """A key for this site alone, which lasts as long as its kit."""
        return hmac.digest(self.key, purpose.encode(), "sha256")

    def signed_roster(self) -> str:
        return (self.folder / "roster.json").read_text(encoding="utf-8")

    def verified(self, signed: str) -> Roster:
        return verified(signed, self.authority, self.folder / "roster.json")

    def keep(self, signed: str) -> None:
        with contextlib.suppress(OSError):  # A kit may be read-only. The peers will tell it again.
            files.write_text(self.folder / "roster.json", signed)

    def require_unexpired(self) -> None:
        if self.expiry < datetime.datetime.now(datetime.UTC):
            raise ValueError(
                f"The kit {self.folder} expired on {self.expiry:%Y-%m-%d}. Ask the organizer for"
                " `lead-jax network renew`, and then resume. If that day has not come, set this"
                " machine's clock."
            )


def load(folder: str | os.PathLike[str], proxy: str | None = None) -> Kit:
    """With a `proxy`, all that is dialled with this kit goes through it."""
    if proxy and not re.fullmatch(r"http://[^/\s]+:\d+/?", proxy):
        raise ValueError("Give the proxy as http://HOST:PORT, or http://USER:PASSWORD@HOST:PORT.")
    folder = Path(folder).expanduser()
    names = ("site.key", "site.crt", "authority.crt", "roster.json")
    if lacking := [name for name in names if not (folder / name).is_file()]:
        raise FileNotFoundError(
            f"{folder} is no site's kit: it lacks {lacking[0]}. Give one of the folders that"
            " `lead-jax network create` made."
        )
    _make_private(folder / "site.key")
    key, certificate, authority = ((folder / name).read_bytes() for name in names[:3])
    try:
        name, serial = identity(certificate)
        own, issuer = map(x509.load_pem_x509_certificate, (certificate, authority))
        own.verify_directly_issued_by(issuer)
        matches = serialization.load_pem_private_key(key, None).public_key() == own.public_key()
    except (ValueError, TypeError, InvalidSignature):
        matches = False
    if not matches:
        raise ValueError(
            f"In {folder}, site.key and the certificates are damaged or of different kits. Copy the"
            " whole kit again."
        )
    kit = Kit(folder, name, serial, own.not_valid_after_utc, key, certificate, authority, proxy)
    kit.require_unexpired()
    if own.not_valid_before_utc > datetime.datetime.now(datetime.UTC):
        raise ValueError(
            f"The kit {folder} is valid from {own.not_valid_before_utc:%Y-%m-%d}, and this"
            " machine's clock shows an earlier day. Set the clock."
        )
    if refusal := kit.verified(kit.signed_roster()).why_void(name, serial):
        raise ValueError(f"The kit {folder} is no longer valid: {refusal}. Ask for a new one.")
    return kit


def _make_private(key: Path) -> None:
    """Mail, zip and most ways of copying lose a file's permissions."""
    if os.name == "posix" and key.stat().st_mode & 0o007:
        with contextlib.suppress(OSError):
            key.chmod(0o600)
        if key.stat().st_mode & 0o007:
            raise PermissionError(
                f"Every user of this machine can read {key}. Run `chmod 600` on it, or copy the kit"
                " to a disk that keeps permissions."
            )


def identity(certificate: bytes) -> tuple[str, str]:
    """The site's name, and the certificate's serial."""
    parsed = x509.load_pem_x509_certificate(certificate)
    (name,) = parsed.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(name.value), f"{parsed.serial_number:x}"


def host_name(serial: str) -> str:
    """What a server's certificate must name. So TLS itself refuses one that was replaced."""
    return f"s{serial}.invalid"


def verified(signed: str, authority: bytes, source: object) -> Roster:
    try:
        record = json.loads(signed)
        version, text = record["format_version"], record["roster"]
        key = x509.load_pem_x509_certificate(authority).public_key()
        assert isinstance(key, ec.EllipticCurvePublicKey)
        key.verify(bytes.fromhex(record["signature"]), text.encode(), SIGNATURE)
    except (ValueError, KeyError, TypeError, AttributeError, InvalidSignature):
        raise ValueError(f"{source} is damaged, or not signed by this network.") from None
    files.check_version(source, version, FORMAT_VERSION)
    content = json.loads(text)
    members = {name: Member(**member) for name, member in content["members"].items()}
    links = tuple(map(tuple, content["links"]))
    by_hand = content["by_hand"] if "by_hand" in content else unstated_by_hand(list(members), links)
    return Roster(content["revision"], members, links, tuple(by_hand))
