"""Choose the reader for a path."""

import dataclasses
from pathlib import Path

import numpy as np

from lead_jax.data import _arrays
from lead_jax.data._dataset import Dataset, limit_array, natural_order, visible
from lead_jax.data._images import read_image_folder
from lead_jax.data._table import Columns, fold, read_table
from lead_jax.data._tfds import read_tfds

_SHARE_SUFFIXES = {".csv", ".tsv", ".txt", ".npz", ".libsvm", ".svm", ".svmlight"}


def load(source: str, choices: Columns) -> Dataset:
    if source.startswith("tfds:"):
        return read_tfds(source.removeprefix("tfds:"))
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}. Check the path after --data.")
    if not path.is_dir():
        return _read_file(path, choices)
    if _arrays.idx_files(path):
        return _arrays.read_idx_folder(path)
    for folder in (path, path / "cifar-10-batches-bin"):
        if any(folder.glob("data_batch_*.bin")):
            return _arrays.read_cifar_folder(folder)
    if (path / "data_batch_1").exists():
        raise ValueError(f"{path} holds pickles, which are never loaded. Get the binary version.")
    entries = visible(path)
    if any(entry.is_dir() for entry in entries) or not any(map(_is_share, entries)):
        return read_image_folder(path)
    return _read_shares(entries, choices)


def _read_file(path: Path, choices: Columns) -> Dataset:
    suffix = path.suffix.lower()
    if suffix in (".gz", ".bz2", ".xz", ".zip", ".tar", ".tgz"):
        raise ValueError(f"{path} is an archive. Unpack it, or for IDX files pass their folder.")
    if suffix == ".npz":
        return _arrays.read_npz(path, choices)
    if suffix not in (".csv", ".tsv") and _arrays.looks_like_libsvm(path):
        return _arrays.read_libsvm(path)
    return read_table(path, choices)


def _is_share(path: Path) -> bool:
    return path.suffix.lower() in _SHARE_SUFFIXES and path.stem.lower() not in ("readme", "license")


def _read_shares(entries: list[Path], choices: Columns) -> Dataset:
    """One file for each agent. Columns are matched by name."""
    paths = list(filter(_is_share, entries))
    limit_array(paths[0].parent, [sum(path.stat().st_size for path in paths)], 1)
    parts = [_read_file(path, choices) for path in paths]
    names = parts[0].feature_names
    sparse = all(p.suffix.lower() != ".npz" and _arrays.looks_like_libsvm(p) for p in paths)
    if sparse:  # A LIBSVM file leaves out the columns in which it has only zeros.
        names = tuple(sorted({n for part in parts for n in part.feature_names}, key=natural_order))
    limit_array(paths[0].parent, (sum(len(part.labels) for part in parts), len(names)), 8)

    features = []
    for path, part in zip(paths, parts, strict=True):
        own = {fold(name): column for column, name in enumerate(part.feature_names)}
        differing = sorted(own.keys() ^ set(map(fold, names)))
        if not sparse and (differing or part.features.shape[1:] != parts[0].features.shape[1:]):
            raise ValueError(
                f"{path} and {paths[0]} differ in their columns {differing[:5] or ''}. Give every"
                " file the same columns, and name the target with --target."
            )
        if (part.labels.dtype.kind == "U") != (parts[0].labels.dtype.kind == "U"):
            raise ValueError(f"Of {path} and {paths[0]}, only one has text labels. Use one kind.")
        order = [own.get(fold(name), -1) for name in names]
        padded = np.pad(part.features, ((0, 0), (0, 1)))[:, order] if names else part.features
        features.append(padded)

    notes = [note for part in parts for note in part.notes]
    notes += [f"Skipped {path}, which is no table." for path in entries if path not in paths]
    return dataclasses.replace(
        parts[0],
        features=np.concatenate(features),
        labels=np.concatenate([part.labels for part in parts]),
        test=None,
        feature_names=names,
        sites=np.repeat([path.name for path in paths], [len(part.labels) for part in parts]),
        notes=tuple(notes),
    )
