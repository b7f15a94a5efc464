"""A file's bytes or text, whether or not it is compressed."""

import bz2
import contextlib
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import IO, Any

from bs4.dammit import UnicodeDammit

from lead_jax._utils import checks
from lead_jax.data._dataset import is_litter

MAX_TEXT_BYTES = 2**30

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# For a file with no byte order mark, by the place of a zero among its first two bytes.
_ENCODINGS = {-1: ["utf-8", "cp1252"], 0: ["utf-16-be"], 1: ["utf-16-le"]}


def plain_name(path: Path, part: str | None = None) -> PurePath:
    """The name of what `open_plain` reads, in lower case."""
    if path.suffix.lower() == ".zip":
        with _reporting_damage(path), zipfile.ZipFile(path) as archive:
            return PurePath(_member(path, archive, part).lower())
    return PurePath((path.stem if path.suffix.lower() in _OPENERS else path.name).lower())


@contextlib.contextmanager
def open_plain(path: Path, part: str | None = None) -> Iterator[IO[bytes]]:
    with _reporting_damage(path):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped, zipped.open(_member(path, zipped, part)) as file:
                yield file
        else:
            with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
                yield file


def read_bytes(path: Path, part: str | None = None) -> bytes:
    if path.stat().st_size <= MAX_TEXT_BYTES:
        with open_plain(path, part) as file:
            if len(raw := file.read(MAX_TEXT_BYTES + 1)) <= MAX_TEXT_BYTES:
                return raw
    raise ValueError(
        f"{path} is too large: the limit for text is {MAX_TEXT_BYTES / 2**30:g} GiB, unpacked."
        " Save it as NPZ, or use a part of it."
    )


def read_text(
    path: Path,
    part: str | None = None,
    advice: str = "Save it as CSV, in UTF-8.",
    encoding: str | None = None,
) -> str:
    raw = read_bytes(path, part)
    if not raw:
        return ""
    likely = [encoding] if encoding else _ENCODINGS[raw.find(0, 0, 2)]
    text = UnicodeDammit(raw, user_encodings=likely).unicode_markup
    if text is None or "\0" in text:
        raise ValueError(f"{path} is not a text file. {advice}")
    return text.strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _member(path: Path, archive: zipfile.ZipFile, part: str | None) -> str:
    files = (entry.filename for entry in archive.infolist() if not entry.is_dir())
    names = [name for name in files if not any(map(is_litter, PurePath(name).parts))]
    if len(names) == 1:
        return names[0]
    if part is None:
        raise ValueError(
            f"{path} holds {len(names)} files ({', '.join(names[:8])}). Choose one with --part,"
            " or unpack it and pass the folder."
        )
    return checks.choice(f"file in {path}:", part, names)


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        if getattr(e, "errno", None):  # The system's own errors name the file and the cause.
            raise
        raise ValueError(f"{path} cannot be unpacked ({e}). Download or save it again.") from None
