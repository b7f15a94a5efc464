"""A site's side of joining a network: it makes its own key, and asks for a certificate."""

import json
from pathlib import Path
from typing import NamedTuple

import msgspec
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from lead_jax._federation.identity import keys, kits
from lead_jax._federation.identity.roster import parse_site
from lead_jax._utils import files

FORMAT_VERSION = 1
_PUBLIC_FILES = ("authority.crt", "site.crt", "roster.json")


class Applicant(NamedTuple):
    """A member to be. With no `key`, the organizer makes one."""

    name: str
    address: str
    key: ec.EllipticCurvePublicKey | None = None


class _Request(msgspec.Struct):
    format_version: int
    name: str
    address: str
    certificate_request: str  # PKCS #10, in which the key signs the name.


def request(kit: Path, name: str, address: str) -> str:
    """Write request.json, and return the key's fingerprint.

    A kit that is in use keeps its key until `join` brings the certificate for the new one.
    """
    is_in_use = (kit / "site.crt").exists()
    if is_in_use and (owner := kits.read_certificate(kit / "site.crt").name) != name:
        raise ValueError(f"{kit} is the kit of {owner}. Give that name, or choose another folder.")
    kit.mkdir(0o700, parents=True, exist_ok=True)
    path = kit / ("next.key" if is_in_use else "site.key")
    if not path.exists():  # A request for it may be on its way already.
        keys.write(path, keys.generate())
    key = keys.read(path)
    signed = x509.CertificateSigningRequestBuilder(kits.subject(name)).sign(key, hashes.SHA256())
    text = signed.public_bytes(serialization.Encoding.PEM).decode()
    content = msgspec.to_builtins(_Request(FORMAT_VERSION, name, address, text))
    files.write_text(kit / "request.json", json.dumps(content, indent=2))
    return keys.fingerprint(key.public_key())


def read_request(path: Path) -> Applicant:
    advice = "Ask the site for the request.json that `lead-jax network request` made."
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. {advice}")
    found = files.read_struct(path, _Request, FORMAT_VERSION, advice)
    try:
        name, address = parse_site(f"{found.name}={found.address}")
        signed = x509.load_pem_x509_csr(found.certificate_request.encode())
        key = signed.public_key()
        is_sound = signed.is_signature_valid and signed.subject == kits.subject(name)
    except ValueError:
        is_sound = False
    if not (is_sound and isinstance(key, ec.EllipticCurvePublicKey)):
        raise ValueError(f"{path} was changed after it was made. {advice}")
    return Applicant(name, address, key)


def join(kit: Path, sent: Path) -> kits.Kit:
    """Complete a kit with the organizer's answer. Nothing changes unless that answer fits."""
    own_keys = [path for path in (kit / "next.key", kit / "site.key") if path.is_file()]
    if not own_keys:
        raise FileNotFoundError(
            f"{kit} has no site.key. Give first the folder of `network request`, and then the"
            " folder that the organizer sent."
        )
    if lacking := [name for name in _PUBLIC_FILES if not (sent / name).is_file()]:
        raise FileNotFoundError(
            f"{sent} lacks {lacking[0]}. Give the folder with this site's name, from the organizer."
        )
    certificate = kits.read_certificate(sent / "site.crt")
    authority = (sent / "authority.crt").read_bytes()
    fitting = [
        path
        for path in own_keys
        if keys.fingerprint(keys.read(path).public_key()) == certificate.key
    ]
    if not fitting:
        raise ValueError(
            f"{sent / 'site.crt'} is for {certificate.name}, with a key that is not in {kit}. Send"
            f" the organizer {kit / 'request.json'}, and join with the answer to it."
        )
    if not certificate.is_issued_by(authority):
        raise ValueError(f"{sent / 'authority.crt'} is damaged or of another network. Ask again.")
    if (kit / "authority.crt").exists() and not certificate.is_issued_by(
        (kit / "authority.crt").read_bytes()
    ):
        raise ValueError(f"{kit} belongs to another network. Make a request in a new folder.")
    roster = kits.read_roster(sent / "roster.json", authority)
    if refusal := roster.why_void(certificate.name, certificate.serial):
        raise ValueError(f"{sent} is no longer valid: {refusal}. Ask for a new one.")

    for name in _PUBLIC_FILES:
        content = (sent / name).read_bytes()
        with files.replacing(kit / name) as partial:
            partial.write_bytes(content)
    fitting[0].replace(kit / "site.key")
    return kits.load(kit)
