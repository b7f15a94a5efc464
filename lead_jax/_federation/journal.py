"""job.json: what a site keeps of its job, whatever the kind. docs/sites.md has the format."""

import contextlib
import datetime
import hashlib
import logging
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from lead_jax._federation.protocol.greeting import Lineage
from lead_jax._utils import files

FORMAT_VERSION = 1
NAME = "job.json"

_log = logging.getLogger("lead_jax.site")


class Result(msgspec.Struct, frozen=True):
    """The same at all sites that have it.

    Attributes:
        members: The sites that it covers, each with the token of its folder.
        missing: The members that it should have covered, and does not.
        content: What the kind of job puts there, as JSON values.
        has_failed: It holds no model, and never replaces one that does.
        is_closed: The missing members cannot be given it, or add to it.
    """

    members: dict[str, str]
    missing: list[str]
    steps: int
    content: dict[str, Any]
    has_failed: bool = False
    is_closed: bool = False

    def digest(self) -> str:
        return hashlib.sha256(msgspec.json.encode(self, order="sorted")).hexdigest()[:16]


class Entries(msgspec.Struct):
    """
    Attributes:
        folder: A token, by which other sites tell this folder's job from another's.
        partners: The tokens of the folders with which this one has worked.
        identity: For a job that trains, what a resume must have alike.
        terms: What the sites agreed on before they trained.
        steps, is_finished: How far this site had come when it last saved.
        progress: What the kind of job needs to go on, as JSON values.
        shared: All members of the `result` are known to have stored it.
        files: The size of each file that was written from the `result`.
    """

    format_version: int
    folder: str
    began: str = ""
    partners: dict[str, str] = {}
    identity: dict[str, Any] = {}
    terms: str | None = None
    steps: int = 0
    is_finished: bool = False
    bytes_sent: int = 0
    curves: dict[str, list[float | int | None]] = {}
    progress: dict[str, Any] = {}
    result: Result | None = None
    shared: bool = False
    files: dict[str, int] = {}


def new_entries(has_a_folder: bool = True) -> Entries:
    began = f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"
    return Entries(FORMAT_VERSION, secrets.token_hex(8) if has_a_folder else "", began)


class Journal:
    """With no folder it lasts as long as this object.

    Args:
        earlier: What a folder holds in the files of an earlier release.
    """

    def __init__(self, folder: Path | None, earlier: Entries | None = None) -> None:
        self.path = folder / NAME if folder else None
        self.entries, self._warned = earlier or new_entries(bool(folder)), False
        if self.path and self.path.exists():
            self.entries = files.read_struct(self.path, Entries, FORMAT_VERSION)

    def in_words(self) -> str:
        """The folder's job, for a refusal."""
        entries = self.entries
        name = entries.identity.get("the job's name")
        words = f"the job {name!r}" if name else "a job"
        words += f" that began on {entries.began}" if entries.began else ""
        return words + (
            " and has finished" if entries.is_finished else f", at step {entries.steps}"
        )

    def lineage(self, rejoins: bool) -> Lineage:
        entries = self.entries
        about = self.in_words() if entries.partners else "a new job"
        return Lineage(entries.folder, entries.partners, about, entries.is_finished, rejoins)

    def save(self) -> None:
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            files.write_text(self.path, msgspec.json.encode(self.entries).decode())

    @contextlib.contextmanager
    def despite_a_full_disk(self) -> Iterator[None]:
        """To stop before the end would cost the others this site's data, for nothing."""
        try:
            yield
            self._warned = False
        except OSError as error:
            if not self._warned:
                _log.warning("Cannot save progress: %s. Free some space before the end.", error)
            self._warned = True

    def note_files(self, paths: Iterable[Path]) -> None:
        if self.path:
            names = {path.relative_to(self.path.parent).as_posix(): path for path in paths}
            self.entries.files = {name: path.stat().st_size for name, path in names.items()}

    def lost_files(self) -> list[Path]:
        """Those of the result that are gone, or cut short."""
        if not self.path:
            return []
        sizes = {self.path.parent / name: size for name, size in self.entries.files.items()}
        return [p for p, size in sizes.items() if not p.is_file() or p.stat().st_size < size]
