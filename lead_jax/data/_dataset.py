"""What every reader returns, and the limits that they share."""

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lead_jax import _checks

MAX_TEXT_BYTES = 2**30
MAX_ARRAY_BYTES = 8 * 2**30


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Examples on axis 0. Images are uint8, shaped (examples, height, width, channels)."""

    features: np.ndarray
    labels: np.ndarray  # Numbers, or text.
    test: tuple[np.ndarray, np.ndarray] | None = None
    feature_names: tuple[str, ...] = ()
    sites: np.ndarray | None = None  # Each example's agent, where the data is already split.
    notes: tuple[str, ...] = ()  # What the reader skipped or assumed, for the user to see.

    @property
    def is_images(self) -> bool:
        return self.features.ndim == 4


def limit_array(source: object, shape: Sequence[int], itemsize: int) -> None:
    if (size := math.prod(shape) * itemsize) > MAX_ARRAY_BYTES:
        raise ValueError(
            f"{source} would take {size / 2**30:,.1f} GiB in memory, as {tuple(shape)}, and the"
            f" limit is {MAX_ARRAY_BYTES / 2**30:g} GiB. Use a part of it."
        )


def read_text(path: Path) -> str:
    """Decode a file as people save it: UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path} has {size / 2**30:,.1f} GiB, and the limit for text is"
            f" {MAX_TEXT_BYTES / 2**30:g} GiB. Save it as NPZ, or use a part of it."
        )
    raw = path.read_bytes()
    marks = {b"\xff\xfe\0\0": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
    encodings = [name for mark, name in marks.items() if raw.startswith(mark)][:1]
    if not encodings and raw[:200].count(0) > len(raw[:200]) // 4:
        encodings = ["utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError(
        f"{path} is not a text file. Unpack it if it is an archive, or export it as CSV if it is"
        " a spreadsheet."
    )


def natural_order(name: object) -> list[tuple[int, str]]:
    """A sorting key that puts site2 before site10."""
    parts = re.split(r"([0-9]{1,18})", str(name))
    return [(int(part), part) if i % 2 else (0, part) for i, part in enumerate(parts)]


def visible(folder: Path) -> list[Path]:
    """A folder's entries, without the litter that operating systems leave."""
    litter = {"thumbs.db", "desktop.ini", "__macosx"}
    entries = (p for p in folder.iterdir() if not p.name.startswith((".", "~$")))
    return sorted((p for p in entries if p.name.lower() not in litter), key=natural_order)


def subsample(dataset: Dataset, samples: int | None, holdout: int | None) -> Dataset:
    """Make a validation set of `holdout` training examples, and keep at most `samples` of each."""
    if samples is None and holdout is None:
        return dataset
    order, test = np.random.default_rng(0).permutation(len(dataset.labels)), dataset.test
    if holdout is not None:
        held, order = np.split(order, [_checks.integer("--holdout", holdout, 1, len(order) - 1)])
        test = dataset.features[held], dataset.labels[held]
    if samples is not None:
        order = order[: _checks.integer("--samples", samples, 1)]
        if test is not None:
            kept = np.random.default_rng(0).permutation(len(test[1]))[:samples]
            test = test[0][kept], test[1][kept]
    order = np.sort(order)
    sites = None if dataset.sites is None else dataset.sites[order]
    return dataclasses.replace(
        dataset,
        features=dataset.features[order],
        labels=dataset.labels[order],
        test=test,
        sites=sites,
    )
