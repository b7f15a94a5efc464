"""Note the files that a user's code reads, so that a stored result can be tied to them."""

import functools
import hashlib
import os
import sys
import threading
from pathlib import Path
from types import FrameType
from typing import Any

import jax
import platformdirs

from lead_jax._problems.user_code.sources import is_installed

MARK = "__lead_jax_reads__"  # The key of a `Reads` in the builtins of the user's modules.
_SYSTEM = ("/proc", "/sys", "/dev", "/etc")
_inside_the_hook = threading.local()


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def digest_on_disk(path: Path) -> str | None:
    """None stands for a file that is not there, which the code may have noticed too."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


class Reads:
    """
    Attributes:
        digests: Each file's content, when it was first read.
        changed: The files that had another content when they were read again.
    """

    def __init__(self) -> None:
        self.digests: dict[Path, str | None] = {}
        self.changed: set[Path] = set()
        self._written: set[Path] = set()  # A log or a cache of the code's own is no input.
        _start_listening()

    def note(self, path: Path, digest: str | None) -> None:
        if self.digests.setdefault(path, digest) != digest:
            self.changed.add(path)

    def opened(self, path: Path, flags: int) -> None:
        if path.parent.name == "__pycache__":  # It stands for its source, which may go unread.
            path, flags = path.parents[1] / f"{path.name.partition('.')[0]}.py", os.O_RDONLY
        if path.suffix == ".py" and path in self.digests:
            return  # A warning opens a source again, to quote a line.
        if flags & (os.O_WRONLY | os.O_RDWR):
            self._written.add(path)
            self.digests.pop(path, None)
        elif path not in self._written:
            self.note(path, digest_on_disk(path))


@functools.cache
def _start_listening() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or getattr(_inside_the_hook, "is_set", False):
        return
    name, _, flags = arguments
    if isinstance(name, int) or (reads := _reads_of_the_caller()) is None:
        return
    _inside_the_hook.is_set = True
    try:
        path = Path(os.fsdecode(name)).absolute()
        if not _is_of_the_machine(path):
            reads.opened(path.resolve(), flags)
    finally:
        _inside_the_hook.is_set = False


def _reads_of_the_caller() -> Reads | None:
    frame: FrameType | None = sys._getframe()
    while frame and MARK not in frame.f_builtins:
        frame = frame.f_back
    return frame.f_builtins[MARK] if frame else None


def _is_of_the_machine(path: Path) -> bool:
    caches = platformdirs.user_cache_path("lead-jax"), jax.config.jax_compilation_cache_dir
    elsewhere = any(folder and path.is_relative_to(folder) for folder in (*_SYSTEM, *caches))
    return elsewhere or is_installed(path)
