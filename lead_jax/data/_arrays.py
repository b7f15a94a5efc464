"""Files of plain arrays: IDX, CIFAR-10's binary batches, NPZ and LIBSVM."""

import gzip
import io
import math
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from lead_jax import _checks
from lead_jax.data._dataset import Dataset, limit_array, read_text, visible
from lead_jax.data._table import Columns

_IDX_NAME = re.compile(r"(train|t10k|test)-(images|labels)[-.]idx\d-ubyte(\.gz)?$", re.IGNORECASE)
_CIFAR_RECORD = 1 + 3 * 32 * 32
_NPZ_NAMES = {
    "features": ("x", "features", "data", "images", "x_train"),
    "labels": ("y", "labels", "target", "y_train"),
}


def idx_files(folder: Path) -> dict[tuple[str, str], Path]:
    matches = ((_IDX_NAME.search(path.name), path) for path in visible(folder) if path.is_file())
    return {(m[1].lower().replace("t10k", "test"), m[2].lower()): p for m, p in matches if m}


def read_idx_folder(folder: Path) -> Dataset:
    files = idx_files(folder)

    def pair(part: str) -> tuple[np.ndarray, np.ndarray]:
        for kind, rank in (("images", 3), ("labels", 1)):
            if (part, kind) not in files:
                name = f"{part.replace('test', 't10k')}-{kind}-idx{rank}-ubyte"
                raise FileNotFoundError(f"{folder} lacks {name}. Add it, gzipped or not.")
        images, labels = _read_idx(files[part, "images"]), _read_idx(files[part, "labels"])
        if images.ndim not in (3, 4) or labels.shape != images.shape[:1]:
            raise ValueError(
                f"{files[part, 'images']} has shape {images.shape} and {files[part, 'labels']}"
                f" has {labels.shape}. Use a matching pair of images and labels."
            )
        return images if images.ndim == 4 else images[..., None], labels

    return Dataset(*pair("train"), pair("test") if any("test" in key for key in files) else None)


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


def read_cifar_folder(folder: Path) -> Dataset:
    def read(paths: list[Path]) -> tuple[np.ndarray, np.ndarray]:
        limit_array(folder, [sum(path.stat().st_size for path in paths)], 1)
        batches = [np.fromfile(path, np.uint8) for path in paths]
        for path, batch in zip(paths, batches, strict=True):
            if not batch.size or batch.size % _CIFAR_RECORD or batch[::_CIFAR_RECORD].max() > 9:
                raise ValueError(f"{path} is truncated, or not CIFAR-10. Download it again.")
        records = np.concatenate(batches).reshape(-1, _CIFAR_RECORD)
        return records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0]

    paths, test = sorted(folder.glob("data_batch_*.bin")), list(folder.glob("test_batch.bin"))
    notes = () if len(paths) == 5 else (f"{folder} has {len(paths)} of the 5 training batches.",)
    return Dataset(*read(paths), read(test) if test else None, notes=notes)


def read_npz(path: Path, choices: Columns) -> Dataset:
    arrays = {name.lower(): array for name, array in npz_arrays(path).items()}

    def find(role: str, chosen: str | None) -> np.ndarray:
        usual = _NPZ_NAMES.get(role, ())
        name = chosen or next((name for name in usual if name in arrays), usual[0])
        return arrays[_checks.choice(f"array of {role} in {path}:", name.lower(), arrays)]

    train = _examples(path, find("features", None), find("labels", choices.target))
    test = None
    if {"x_test", "y_test"} <= arrays.keys():
        test = _examples(path, arrays["x_test"], arrays["y_test"])
    sites = find("agents", choices.agent).ravel() if choices.agent else None
    if sites is not None and len(sites) != len(train[1]):
        raise ValueError(f"{path}: {choices.agent!r} needs one entry for each example.")
    return Dataset(*train, test, sites=sites)


def npz_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            limit_array(path, [sum(entry.file_size for entry in archive.infolist())], 1)
            return {
                entry.removesuffix(".npy"): _read_npy(f"{path}, {entry}", archive, entry)
                for entry in archive.namelist()
                if entry.endswith(".npy")
            }
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is damaged, or not NPZ ({error}). Use numpy.savez.") from None


def _read_npy(source: str, archive: zipfile.ZipFile, entry: str) -> np.ndarray:
    npy = np.lib.format
    with archive.open(entry) as file:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        limit_array(source, shape, dtype.itemsize)
        if dtype.kind not in "biufUS":
            raise ValueError(
                f"{source} holds {dtype}, and Python objects are never unpickled. Save it as"
                " numbers, or as text with .astype(str)."
            )
        file.seek(0)
        array = npy.read_array(file, allow_pickle=False)
    return np.char.decode(array, "utf-8") if dtype.kind == "S" else array


def _examples(
    path: Path, features: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if features.dtype.kind == "U" or not features.size or labels.shape != features.shape[:1]:
        raise ValueError(
            f"{path} has features of {features.dtype}{features.shape} and labels of shape"
            f" {labels.shape}. Save numeric features, and one label for each row."
        )
    for name, values in (("features", features), ("labels", labels)):
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values.reshape(len(values), -1)))[0] + 1
            raise ValueError(
                f"{path}, row {row}, column {column} of the {name}: the value is missing or"
                " infinite. Fill it in, or delete the row."
            )
    if features.dtype == np.uint8 and features.ndim in (3, 4):
        return features if features.ndim == 4 else features[..., None], labels
    limit_array(path, features.shape, 8)
    return features.reshape(len(features), -1).astype(np.float64), labels


def looks_like_libsvm(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096).replace(b"\0", b"")
    return bool(
        re.search(rb"(?m)^\W{0,3}[\d.eE+-]+[ \t]+(qid:\d+[ \t]+)?\d+:[^\s:,;]+(\s|$)", start)
    )


def read_libsvm(path: Path) -> Dataset:
    datasets = _checks.optional_module("sklearn.datasets", "tables")
    text = read_text(path)

    def load(content: str) -> tuple:
        # Columns keep their numbers, so that the files of different agents line up.
        features, labels = datasets.load_svmlight_file(
            io.BytesIO(content.encode()), zero_based=True
        )
        if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
            raise ValueError("a value is missing or infinite")
        return features, labels

    try:
        features, labels = load(text)
    except (ValueError, OverflowError):
        for number, line in enumerate(text.split("\n"), 1):
            try:
                load(line)
            except (ValueError, OverflowError) as error:
                raise ValueError(
                    f"{path}, row {number}: {error}. Write rows as `label index:value ...`."
                ) from None
        raise
    limit_array(path, features.shape, 8)
    first = 0 if (features.indices == 0).any() else 1
    names = tuple(map(str, range(first, features.shape[1])))
    return Dataset(features[:, first:].toarray(), labels, feature_names=names)
