"""The image sets of the literature, as their makers and torchvision store them."""

import gzip
import math
import pickletools
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lead_jax._utils import checks
from lead_jax.data._dataset import Dataset, limit_array, visible

Images = tuple[np.ndarray, np.ndarray]

_IDX_NAME = re.compile(r"(.*?)-?(train|t10k|test)-(images|labels)[-.]idx\d-ubyte(\.gz)?")
_CIFAR_PIXELS = 3 * 32 * 32


def read_benchmark(folder: Path, part: str | None) -> Dataset | None:
    """The set in this folder, or in one of the folders that downloads make below it."""
    below = [*folder.glob("cifar-10*"), *folder.glob("raw"), *folder.glob("*/raw")]
    sets = {p: r for p in [folder, *sorted(below)] if p.is_dir() and (r := _reader(p))}
    if folder not in sets and len(sets) > 1:
        listed = ", ".join(map(str, sets))
        raise ValueError(f"{folder} holds several data sets. Pass one of them: {listed}.")
    return next((read(path, part) for path, read in sets.items()), None)


def _reader(folder: Path) -> Callable[[Path, str | None], Dataset] | None:
    if _idx_files(folder):
        return _read_idx_folder
    if any(folder.glob("data_batch_*")):
        return _read_cifar_10
    if (folder / "train.bin").is_file() or all((folder / n).is_file() for n in ("train", "meta")):
        return _read_cifar_100
    return None


def _idx_files(folder: Path) -> dict[tuple[str, str, str], Path]:
    matches = ((_IDX_NAME.fullmatch(p.name.lower()), p) for p in visible(folder) if p.is_file())
    return {(m[1], m[2].replace("t10k", "test"), m[3]): path for m, path in matches if m}


def _read_idx_folder(folder: Path, part: str | None) -> Dataset:
    files = _idx_files(folder)
    sets = {prefix.removeprefix("emnist-"): prefix for prefix, _, _ in files}
    if len(sets) > 1 and part is None:
        raise ValueError(f"{folder} holds the sets {', '.join(sets)}. Choose one with --part.")
    chosen = (part or "").lower().removeprefix("emnist-") if len(sets) > 1 else next(iter(sets))
    prefix = sets[checks.choice(f"set in {folder}:", chosen, sets)]

    def pair(split: str) -> Images:
        for kind, rank in (("images", 3), ("labels", 1)):
            if (prefix, split, kind) not in files:
                name = f"{split.replace('test', 't10k')}-{kind}-idx{rank}-ubyte"
                raise FileNotFoundError(f"{folder} lacks {name}. Add it, gzipped or not.")
        paths = files[prefix, split, "images"], files[prefix, split, "labels"]
        images, labels = map(_read_idx, paths)
        if images.ndim not in (3, 4) or labels.shape != images.shape[:1]:
            raise ValueError(
                f"{paths[0]} has shape {images.shape} and {paths[1]} has {labels.shape}. Use a"
                " matching pair of images and labels."
            )
        return images if images.ndim == 4 else images[..., None], labels

    tested = any(key[:2] == (prefix, "test") for key in files)
    return Dataset(*pair("train"), pair("test") if tested else None)


def _read_idx(path: Path) -> np.ndarray:
    with path.open("rb") as probe:
        zipped = probe.read(2) == b"\x1f\x8b"  # Browsers unzip files and keep their names.
    damaged = f"{path} is truncated or damaged ({{}}). Download it again."
    try:
        with gzip.open(path) if zipped else path.open("rb") as file:
            magic = file.read(4)
            if len(magic) < 4 or magic[:3] != b"\0\0\x08":
                raise ValueError(damaged.format("it does not start as an IDX file of bytes"))
            header = file.read(4 * magic[3])
            if len(header) < 4 * magic[3]:
                raise EOFError("its header is cut short")
            shape = np.frombuffer(header, ">u4").tolist()
            limit_array(path, shape, 1)
            content = file.read(math.prod(shape) + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(damaged.format(error)) from None
    if len(content) != math.prod(shape):
        raise ValueError(damaged.format(f"its header promises {math.prod(shape):,} bytes"))
    return np.frombuffer(content, np.uint8).reshape(shape)


def _read_cifar_10(folder: Path, part: str | None) -> Dataset:
    suffix = ".bin" * any(folder.glob("data_batch_*.bin"))
    paths, test = sorted(folder.glob(f"data_batch_?{suffix}")), folder / f"test_batch{suffix}"
    notes = () if len(paths) == 5 else (f"{folder} has {len(paths)} of the 5 training batches.",)
    held_out = _cifar([test], ["labels"], 0) if test.exists() else None
    return Dataset(*_cifar(paths, ["labels"], 0), held_out, notes=notes)


def _read_cifar_100(folder: Path, part: str | None) -> Dataset:
    fields, suffix = ["coarse_labels", "fine_labels"], ".bin" * (folder / "train.bin").exists()
    chosen = int(checks.choice("labels of CIFAR-100", part or "fine", ["coarse", "fine"]) == "fine")
    test = folder / f"test{suffix}"
    held_out = _cifar([test], fields, chosen) if test.exists() else None
    notes = () if part else (f"{folder}: using the 100 fine labels. See --part coarse.",)
    return Dataset(*_cifar([folder / f"train{suffix}"], fields, chosen), held_out, notes=notes)


def _cifar(paths: list[Path], fields: list[str], chosen: int) -> Images:
    """A binary record holds a byte for each of `fields`, and then three colour planes."""
    limit_array(paths[0].parent, [sum(path.stat().st_size for path in paths)], 1)
    parts = []
    for path in paths:
        try:
            if path.suffix == ".bin":
                records = np.fromfile(path, np.uint8).reshape(-1, len(fields) + _CIFAR_PIXELS)
                pixels, labels = records[:, len(fields) :], records[:, chosen]
            else:
                pixels, labels = _scan_pickle(path, fields[chosen])
            if labels.max() >= 10 ** len(fields):
                raise ValueError
            parts.append((pixels.reshape(len(labels), 3, 32, 32).transpose(0, 2, 3, 1), labels))
        except ValueError:
            raise ValueError(f"{path} is truncated, or not CIFAR. Download it again.") from None
    images, labels = map(np.concatenate, zip(*parts, strict=True))
    return images, labels


def _scan_pickle(path: Path, field: str) -> Images:
    """The longest string, and the integers after `field`. The file is listed, and never run."""
    pixels, labels, key = b"", [], b""
    with path.open("rb") as file:
        for opcode, value, _ in pickletools.genops(file):
            if isinstance(value, str | bytes | bytearray):
                key = value.encode("latin-1") if isinstance(value, str) else bytes(value)
                pixels = max(pixels, key, key=len)
            elif opcode.name == "BININT1" and key == field.encode():
                labels.append(value)
    return np.frombuffer(pixels, np.uint8), np.array(labels, np.uint8)
