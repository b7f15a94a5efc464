"""Write results so that a crash leaves the old file or the new one, never a part."""

import contextlib
import csv
import errno
import json
import math
import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import platformdirs

T = TypeVar("T")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        flush(partial)
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, partial, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from None  # Name the real file.
        raise
    finally:
        partial.unlink(missing_ok=True)


def flush(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:  # Some mounts cannot flush a folder. Its files are flushed.
            if not (path.is_dir() and error.errno in (errno.EINVAL, errno.ENOTSUP)):
                raise
        finally:
            os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def to_json(content: Any, indent: int | None = 2) -> str:
    """Strict JSON, in which a NaN or an infinity becomes null."""

    def finite(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: finite(value) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [finite(value) for value in node]
        return None if isinstance(node, float) and not math.isfinite(node) else node

    return json.dumps(finite(content), indent=indent)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(inert, (header, *rows)))


def inert(row: Sequence[Any]) -> list[Any]:
    """A spreadsheet would run text that starts like a formula."""
    return [f"'{c}" if isinstance(c, str) and c[:1] in tuple("=+-@\t\r") else c for c in row]


def local_folder(name: str | os.PathLike[str]) -> Path:
    if re.match(r"[A-Za-z][\w+.-]+:/", text := os.fspath(name)):
        raise ValueError(
            f"{text} is a URL, and results are written only to folders. Give a local folder or a"
            " mounted one, and copy it afterwards."
        )
    return Path(text)


def check_version(source: object, found: Any, supported: int) -> None:
    if not isinstance(found, int):
        raise ValueError(f"{source} has no format version, so lead-jax did not write it.")
    if found > supported:
        raise ValueError(
            f"{source} has format version {found}, and this release reads up to {supported}."
            " Upgrade lead-jax. Nothing was changed."
        )


def read_struct(
    path: Path,
    kind: type[T],
    supported: int,
    advice: str = "Restore it from a copy, or start all sites again in new folders.",
) -> T:
    """A JSON file that lead-jax wrote, unless a later release did."""
    try:
        stored = msgspec.convert(json.loads(path.read_bytes()), dict[str, Any])
        check_version(path, stored.get("format_version"), supported)
        return msgspec.convert(stored, kind)
    except (json.JSONDecodeError, UnicodeError, msgspec.ValidationError) as error:
        raise ValueError(
            f"{path} is damaged or cut short ({error}). {advice} Nothing was changed."
        ) from None


def existing(source: str, flag: str) -> Path:
    if not (path := Path(source).expanduser()).exists():
        raise FileNotFoundError(f"There is no file or folder {path}. Check the path after {flag}.")
    return path


def cache_folder(name: str) -> Path | None:
    """A folder for compiled code. None if others could put theirs there, or there can be none."""
    try:
        (root := platformdirs.user_cache_path("lead-jax")).mkdir(0o700, True, exist_ok=True)
        if root.stat().st_mode & 0o777 == 0o775:  # As a umask of 002 leaves it.
            root.chmod(0o700)
        (folder := root / name).mkdir(0o700, exist_ok=True)
    except OSError:
        return None
    # Whoever can write above it could swap it for theirs, unless the sticky bit forbids that.
    above = root.parent.stat().st_mode
    can_swap = os.name == "posix" and above & 0o002 and not above & stat.S_ISVTX
    is_safe = is_private(root) and is_private(folder) and not can_swap
    return folder if is_safe and os.access(folder, os.W_OK) else None


def is_private(path: Path) -> bool:
    """Whether only this user can change it."""
    found = path.stat()
    return os.name != "posix" or (found.st_uid == os.geteuid() and not found.st_mode & 0o022)
