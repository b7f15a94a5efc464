"""A site's kit: its key, its certificate, the authority's, and the signed roster."""

import dataclasses
import datetime
import json
import os
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from lead_jax._sites.roster import FORMAT_VERSION, Member, Roster
from lead_jax._utils import files

SIGNATURE = ec.ECDSA(hashes.SHA256())


@dataclasses.dataclass(frozen=True)
class Kit:
    folder: Path
    name: str
    key: bytes = dataclasses.field(repr=False)
    certificate: bytes
    authority: bytes

    def signed_roster(self) -> str:
        return (self.folder / "roster.json").read_text(encoding="utf-8")

    def verified(self, signed: str) -> Roster:
        return verified(signed, self.authority, self.folder / "roster.json")

    def keep(self, signed: str) -> None:
        files.write_text(self.folder / "roster.json", signed)


def load(folder: str | os.PathLike[str]) -> Kit:
    folder = Path(folder).expanduser()
    names = ("site.key", "site.crt", "authority.crt", "roster.json")
    if lacking := [name for name in names if not (folder / name).is_file()]:
        raise FileNotFoundError(
            f"{folder} is no site's kit: it lacks {lacking[0]}. Give one of the folders that"
            " `lead-jax network create` made."
        )
    key, certificate, authority = ((folder / name).read_bytes() for name in names[:3])
    try:
        name, serial = identity(certificate)
        expiry = x509.load_pem_x509_certificate(certificate).not_valid_after_utc
    except ValueError:
        raise ValueError(f"{folder / 'site.crt'} is damaged. Copy the kit again.") from None
    kit = Kit(folder, name, key, certificate, authority)
    if expiry < datetime.datetime.now(datetime.UTC):
        raise ValueError(
            f"The kit {folder} expired on {expiry:%Y-%m-%d}. Ask for `lead-jax network renew`."
        )
    if refusal := standing(kit.verified(kit.signed_roster()), name, serial):
        raise ValueError(f"The kit {folder} is no longer valid: {refusal}. Ask for a new one.")
    return kit


def identity(certificate: bytes) -> tuple[str, str]:
    """The site's name, and the certificate's serial."""
    parsed = x509.load_pem_x509_certificate(certificate)
    (name,) = parsed.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(name.value), f"{parsed.serial_number:x}"


def standing(roster: Roster, name: str, serial: str) -> str | None:
    """Why a certificate that the authority did sign no longer counts, if it does not."""
    if name not in roster.members:
        return f"{name} is not on the roster"
    if not roster.members[name].serial:
        return f"{name} was revoked"
    return None if roster.members[name].serial == serial else f"{name}'s kit was replaced"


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
    return Roster(content["revision"], members, tuple(map(tuple, content["links"])))
