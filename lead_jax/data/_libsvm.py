"""LIBSVM's sparse rows, `label index:value ...`."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
from scipy import sparse

from lead_jax._utils import checks
from lead_jax.data import _sources
from lead_jax.data._dataset import Dataset, limit_array

_MAX_COLUMNS = 2**24
_BYTES_AT_ONCE = 2**24
_ROW = re.compile(rb"(?m)^\W{0,3}[\d.eE+,-]+[ \t]+(qid:\d+[ \t]+)?\d+:[^\s:,;]+(\s|$)")


def looks_like_libsvm(path: Path, part: str | None) -> bool:
    if _sources.plain_name(path, part).suffix in (".csv", ".tsv", ".npz", ".xlsx", ".parquet"):
        return False
    with _sources.open_plain(path, part) as file:
        return bool(_ROW.search(file.read(4096).replace(b"\0", b"")))


def read_libsvm(paths: Sequence[Path], part: str | None) -> Dataset:
    """A file leaves out the columns in which it has only zeros, so the widest decides."""
    parts = [read_rows(path, part) for path in paths]
    first = 0 if any((features.indices == 0).any() for features, _ in parts) else 1
    names = tuple(map(str, range(first, max(features.shape[1] for features, _ in parts))))
    counts = [len(labels) for _, labels in parts]
    return Dataset(
        sparse.vstack([with_columns(features, names) for features, _ in parts], format="csr"),
        np.concatenate([labels for _, labels in parts]),
        feature_names=names,
        sites=np.repeat([path.name for path in paths], counts) if len(paths) > 1 else None,
    )


def with_columns(features: sparse.csr_array, names: Sequence[str]) -> sparse.csr_array:
    """The columns that have these consecutive numbers."""
    features.resize(features.shape[0], int(names[-1]) + 1)
    return features[:, int(names[0]) :]


def read_rows(path: Path, part: str | None) -> tuple[sparse.csr_array, np.ndarray]:
    """Columns keep their numbers, so that different files line up."""
    with _sources.open_plain(path, part) as file:
        start = file.read(4096)
    if start.isascii() and not re.search(rb"\0|\r(?!\n|$)", start):
        with _sources.open_plain(path, part) as file:
            return _in_pieces(path, file)
    return _in_pieces(path, io.BytesIO(_sources.read_text(path, part).encode()))


def _in_pieces(path: Path, file: IO[bytes]) -> tuple[sparse.csr_array, np.ndarray]:
    pieces, line, entries = [], 1, 0
    while lines := file.readlines(_BYTES_AT_ONCE):
        try:
            pieces.append(_parse(b"".join(lines)))
        except (ValueError, OverflowError):
            for number, row in enumerate(lines, line):
                try:
                    _parse(row)
                except (ValueError, OverflowError) as error:
                    raise ValueError(
                        f"{path}, row {number}: {error}. Write rows as `label index:value ...`,"
                        " with one label."
                    ) from None
            raise
        line, entries = line + len(lines), entries + pieces[-1][0].nnz
        limit_array(path, [entries], 12)
    width = max(features.shape[1] for features, _ in pieces)
    for features, _ in pieces:
        features.resize(features.shape[0], width)
    features, labels = zip(*pieces, strict=True)
    return sparse.vstack(features, format="csr"), np.concatenate(labels)


def _parse(content: bytes) -> tuple[sparse.csr_array, np.ndarray]:
    load = checks.optional_module("sklearn.datasets", "tables").load_svmlight_file
    rows, labels = load(io.BytesIO(content.rstrip(b"\x1a")), zero_based=True)
    if not (np.isfinite(rows.data).all() and np.isfinite(labels).all()):
        raise ValueError("a value is missing or infinite")
    if rows.shape[1] > _MAX_COLUMNS:
        raise ValueError(f"an index passes the limit of {_MAX_COLUMNS:,} columns")
    narrow = (rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32))
    return sparse.csr_array(narrow, shape=rows.shape), labels
