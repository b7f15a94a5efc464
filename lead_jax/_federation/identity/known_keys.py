"""known.json: the keys that a site has learnt for the other members.

The organizer can sign a certificate for any name. A site that remembers the key behind each name
notices when that key is another.
"""

import contextlib
import json
from pathlib import Path

import msgspec

from lead_jax._federation.identity.roster import Roster
from lead_jax._utils import files

FORMAT_VERSION = 1


class _Stored(msgspec.Struct):
    format_version: int
    keys: dict[str, str]


class KnownKeys:
    """Fingerprints by name. A key that the organizer made proves nothing, and is not kept."""

    def __init__(self, kit: Path) -> None:
        self._path, self._keys = kit / "known.json", dict[str, str]()
        self.read()

    def of(self, name: str) -> str | None:
        return self._keys.get(name)

    def read(self) -> None:
        """`network trust` may have changed the file while this site runs."""
        if self._path.exists():
            advice = "Restore it from a copy."
            self._keys |= files.read_struct(self._path, _Stored, FORMAT_VERSION, advice).keys

    def learn(self, roster: Roster) -> None:
        """Remember the keys of the members that are new to this site."""
        self.read()
        listed = {name: member.key for name, member in roster.members.items() if member.key}
        if listed.keys() - self._keys.keys():
            self._keys = listed | self._keys
            with contextlib.suppress(OSError):  # A kit may be read-only.
                self._write()

    def replace(self, name: str, fingerprint: str) -> None:
        self._keys[name] = fingerprint
        self._write()

    def _write(self) -> None:
        content = {"format_version": FORMAT_VERSION, "keys": self._keys}
        files.write_text(self._path, json.dumps(content, indent=2))
