"""Write results so that a crash leaves the old file or the new one, never a part."""

import contextlib
import csv
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        flush(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def flush(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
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


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system lifts the lock however this process ends."""
    import filelock

    if folder.is_file():
        require_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FileExistsError(
            f"Another run is using {folder}. Wait for it, or choose another folder for --out."
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def check_version(source: object, found: Any, supported: int) -> None:
    if not isinstance(found, int):
        raise ValueError(f"{source} has no format version, so lead-jax did not write it.")
    if found > supported:
        raise ValueError(
            f"{source} has format version {found}, and this release reads up to {supported}."
            " Upgrade lead-jax. Nothing was changed."
        )


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str:
    """The settings that differ, in words. A key that only one side has is a newer option."""
    ours = json.loads(json.dumps(ours))
    names = [name for name in ours if name in theirs and not _same(ours[name], theirs[name])]
    return "; ".join(f"{n} is {ours[n]!s:.200} here, {theirs[n]!s:.200} there" for n in names)


def _same(ours: object, theirs: object) -> bool:
    """A function's response may round differently on another machine."""
    if (
        isinstance(ours, dict)
        and isinstance(theirs, dict)
        and set(ours) == set(theirs) == {"response"}
    ):
        pairs = zip(ours["response"], theirs["response"], strict=False)
        return all(math.isclose(a, b, rel_tol=1e-5, abs_tol=1e-12) for a, b in pairs)
    return ours == theirs


def stored_settings(folder: Path, version: int) -> dict[str, Any]:
    if not (record := folder / "settings.json").exists():
        return {}
    try:
        saved = dict(json.loads(record.read_text(encoding="utf-8")))
    except (ValueError, TypeError):
        raise ValueError(f"{record} is damaged. Choose another folder for --out.") from None
    check_version(record, saved.get("format_version"), version)
    return saved


def claim_folder(folder: Path, settings: dict[str, Any], resume: bool, version: int) -> None:
    """Make a folder of results, or check that an existing one belongs to these settings."""
    record = folder / "settings.json"
    if resume and (saved := stored_settings(folder, version)):
        if different := differences(settings, saved):
            raise ValueError(
                f"{folder} was made with other settings: {different}. Repeat the first command,"
                " or choose another folder for --out. Nothing was changed."
            )
        return
    require_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    write_text(record, json.dumps({"format_version": version, **settings}, indent=2))


def require_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.glob("[!.]*"))):
        raise FileExistsError(
            f"{folder} already exists and is not empty. Choose another folder for --out"
            + (", or add --resume to continue it." if (folder / "checkpoints").exists() else ".")
        )


def existing(source: str, flag: str) -> Path:
    if not (path := Path(source).expanduser()).exists():
        raise FileNotFoundError(f"There is no file or folder {path}. Check the path after {flag}.")
    return path


def cache_folder(name: str) -> Path | None:
    """A folder of this user's for what can be made again, or None if there can be none."""
    try:
        folder = (
            Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lead-jax" / name
        )
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
