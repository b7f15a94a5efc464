"""NumPy's NPZ files."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from lead_jax._utils import checks
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Dataset, limit_array
from lead_jax.data._images import as_bytes

_NAMES = {
    "features": ("x", "features", "data", "images", "x_train", "train_images", "x_test"),
    "labels": ("y", "labels", "target", "y_train", "train_labels", "y_test"),
}
_TEST_NAMES = (("x_test", "y_test"), ("test_images", "test_labels"))
_CHANNELS = (1, 3, 4)


def read_npz(path: Path, choices: Columns, labelled: bool = True) -> Dataset:
    arrays = {name.lower(): array for name, array in npz_arrays(path).items()}

    def find(role: str, chosen: str | None) -> np.ndarray:
        usual = _NAMES.get(role, ())
        name = chosen or next((name for name in usual if name in arrays), usual[0])
        return arrays[checks.choice(f"array of {role} in {path}:", name.lower(), arrays)]

    notes: list[str] = []
    features = find("features", None)
    labels = find("labels", choices.target) if labelled else np.zeros(features.shape[:1])
    train, test = examples(path, features, labels, choices, notes), None
    for x, y in _TEST_NAMES:
        if {x, y} <= arrays.keys() and arrays[x] is not features:
            test = examples(path, arrays[x], arrays[y], choices, [])
    sites = find("agents", choices.agent).ravel() if choices.agent else None
    if sites is not None and len(sites) != len(train[1]):
        raise ValueError(f"{path}: {choices.agent!r} needs one entry for each example.")
    return Dataset(*train, test, sites=sites, notes=tuple(notes))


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


def examples(
    source: object, features: np.ndarray, labels: np.ndarray, choices: Columns, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Checked arrays, as images with their channels last or as rows of float64."""
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if features.dtype.kind == "U" or not features.size or labels.shape != features.shape[:1]:
        raise ValueError(
            f"{source} has features of {features.dtype}{features.shape} and labels of shape"
            f" {labels.shape}. Save numeric features, and one label for each row."
        )
    for name, values in (("features", features), ("labels", labels)):
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values.reshape(len(values), -1)))[0] + 1
            raise ValueError(
                f"{source}, row {row}, column {column} of the {name}: the value is missing or"
                " infinite. Fill it in, or delete the row."
            )
    if features.ndim not in (3, 4) or not (features.dtype == np.uint8 or choices.images):
        limit_array(source, features.shape, 8)
        return features.reshape(len(features), -1).astype(np.float64), labels
    images = features if features.ndim == 4 else features[..., None]
    if (
        images.shape[1] in _CHANNELS
        and images.shape[3] not in _CHANNELS
        and choices.rules.channels_first
    ):
        notes.append(f"{source}: read {images.shape[1:]} as channels, height and width.")
        images = images.transpose(0, 2, 3, 1)
    if images.dtype != np.uint8:
        images = as_bytes(images, float(images.min()), float(images.max()), choices.private)
    return images, labels
