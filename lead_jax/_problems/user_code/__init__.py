"""Python files that the user names: a model, a method, a compressor or a schedule."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from lead_jax._problems.user_code.scripts import Script
from lead_jax._utils import checks

_loaded: dict[Path, Script] = {}
_pinned: list[set[Path]] = []  # For each block of `pinned`, the files that it has loaded.


def is_user_code(name: str | None) -> bool:
    return name is not None and (name.endswith(".py") or ".py:" in name)


@contextlib.contextmanager
def pinned(afresh: bool = False) -> Iterator[None]:
    """In this block each file stays as it was first loaded, whatever happens to it on the disk.

    With `afresh`, even a file that has not changed runs again.
    """
    if afresh:
        _loaded.clear()
    _pinned.append(set())
    try:
        yield
    finally:
        _pinned.pop()


def load(path: Path) -> Script:
    """A file runs once, and again when it, or a file that it imports or reads, has changed."""
    path = path.resolve()
    is_pinned = bool(_pinned) and path in _pinned[-1]
    if not is_pinned and (path not in _loaded or not _loaded[path].is_current()):
        _loaded[path] = Script(path)
    if _pinned:
        _pinned[-1].add(path)
    return _loaded[path]


def import_file(path: Path) -> ModuleType:
    return load(path).module


def named(reference: str) -> Any:
    """What FILE.py:NAME names."""
    path, name = _parts(reference)
    module = import_file(path)
    public = [attribute for attribute in vars(module) if not attribute.startswith("_")]
    return getattr(module, checks.choice(f"name in {path}:", name, public))


def script_of(reference: str) -> Script:
    return load(_parts(reference)[0])


def fingerprint(reference: str | None) -> str | None:
    """A user's code counts by its content, so that a study runs it again after an edit."""
    if reference is None or not is_user_code(reference):
        return reference
    return f"{script_of(reference).digest}:{_parts(reference)[1]}"


def _parts(reference: str) -> tuple[Path, str]:
    if ".py:" not in reference:
        return Path(reference), ""
    path, _, name = reference.rpartition(":")
    return Path(path), name
