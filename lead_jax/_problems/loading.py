"""Choose the reader for a path."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lead_jax._pooling.memory import LocalPool, RehearsalPool
from lead_jax._tables import new_rows, private_table, training
from lead_jax._tables.frame import read_for_a_simulation
from lead_jax._tables.new_rows import Inputs
from lead_jax._tables.policy import Policy
from lead_jax._utils.files import existing
from lead_jax.data import _columnar, _images, _libsvm, _sources
from lead_jax.data._arrays import read_npz
from lead_jax.data._benchmarks import read_benchmark
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import HELD_OUT, Dataset, Matrix, limit_array, visible
from lead_jax.data._leaf import read_leaf
from lead_jax.data._tfds import read_tfds

_TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".npz", ".libsvm", ".svm", ".svmlight"}
_OTHER_SUFFIXES = {".xlsx", ".parquet", ".pq", ".json", ".data", ".dat", ".train", ".test"}
_ABOUT = ("readme", "license")
_TRAIN = re.compile(r"(^|[\W_])train(ing)?($|[\W_\d])")
_STATISTICAL_SUFFIXES = {".xls", ".xlsm", *_columnar.SUFFIXES}


def load(source: str, choices: Columns, test: str | None = None) -> Dataset:
    if source.startswith("tfds:"):
        dataset = read_tfds(source.removeprefix("tfds:"))
    elif (path := existing(source, "--data")).is_dir() and not is_table(path, choices):
        dataset = _read_folder(path, choices, test is None)
    else:
        dataset = _read_files([path], choices)
    return dataset if test is None else _with_test(dataset, [existing(test, "--test")], choices)


def load_inputs(
    path: Path, description: dict[str, Any], choices: Columns, notes: list[str]
) -> Inputs:
    """Examples with or without labels, read for the model that has this description."""
    if not _images.is_image(path) and is_table(path, choices):
        return new_rows.read_inputs(path, new_rows.encoding_in(description), choices, notes)
    if "formula" in description.get("encoding", ()):
        raise ValueError(f"The model takes rows of a table, and {path} is none.")
    features = _load_arrays(
        path, description["features"], tuple(description["input_shape"]), choices, notes
    )
    return Inputs(features, np.ones(features.shape[0], bool))


def _load_arrays(
    path: Path, names: Sequence[str], shape: tuple[int, ...], choices: Columns, notes: list[str]
) -> Matrix:
    if (path.is_dir() and not is_table(path, choices)) or _images.is_image(path):
        if len(shape) != 3:
            raise ValueError(f"The model takes rows of a table, and {path} is none.")
        paths = [p for p in visible(path) if _images.is_image(p)] if path.is_dir() else [path]
        return _images.decode(paths or _images.list_by_class(path, notes)[0], notes, shape)
    form, names = _form(path, choices), names or [str(i + 1) for i in range(shape[0])]
    if form == "libsvm":
        return _sparse_rows(path, names, choices, notes)[0]
    choices = dataclasses.replace(choices, images=len(shape) == 3)
    dataset = read_leaf([path], choices) if form == "leaf" else read_npz(path, choices, False)
    return dataset.features


def is_table(path: Path, choices: Columns) -> bool:
    return _form(path, choices) == "table"


def _form(path: Path, choices: Columns) -> str | None:
    if path.is_dir():
        return "table" if _columnar.is_partitioned(path) else None
    name = _sources.plain_name(path, choices.part)
    if name.suffix in (".tar", ".tgz") or name.name.endswith("-ubyte"):
        raise ValueError(f"{path} is an archive or an IDX file. Unpack it, and pass its folder.")
    if name.suffix in (".npz", ".json"):
        return {".npz": "npz", ".json": "leaf"}[name.suffix]
    return "libsvm" if _libsvm.looks_like_libsvm(path, choices.part) else "table"


def _read_files(paths: list[Path], choices: Columns) -> Dataset:
    """With several files, each is an agent's."""
    if len(paths) > 1:
        limit_array(paths[0].parent, [sum(path.stat().st_size for path in paths)], 1)
    forms = {_form(path, choices): path for path in paths}
    if len(forms) > 1:
        raise ValueError(f"{' and '.join(map(str, forms.values()))} differ in kind. Use one kind.")
    if "table" in forms:
        notes: list[str] = []
        source = paths[0] if len(paths) == 1 else paths[0].parent
        frames = read_for_a_simulation(paths, choices, notes)
        if choices.private and choices.rules.cells_alone:
            header = training.agreed_header(frames, RehearsalPool(), Policy.private())
            dataset = private_table.read(frames, *header, source)
        elif choices.private:
            dataset = training.agree(frames, RehearsalPool(), Policy.private(), source)
        else:
            dataset = training.agree(frames, LocalPool(), Policy.open(choices.min_cell), source)
        return dataclasses.replace(dataset, notes=(*notes, *dataset.notes))
    if "libsvm" in forms:
        return _libsvm.read_libsvm(paths, choices.part)
    if "leaf" in forms:
        return read_leaf(paths, choices)
    first, *others = parts = [read_npz(path, choices) for path in paths]
    for path, part in zip(paths[1:], others, strict=True):
        if part.features.shape[1:] != first.features.shape[1:]:
            raise ValueError(f"{path} and {paths[0]} differ in their columns. Make them alike.")
        if (part.labels.dtype.kind == "U") != (first.labels.dtype.kind == "U"):
            raise ValueError(f"Of {path} and {paths[0]}, only one has text labels. Use one kind.")
    if not others:
        return first
    return Dataset(
        np.concatenate([part.features for part in parts]),
        np.concatenate([part.labels for part in parts]),
        sites=np.repeat([path.name for path in paths], [len(part.labels) for part in parts]),
        notes=tuple(note for part in parts for note in part.notes),
    )


def _read_folder(folder: Path, choices: Columns, find_test: bool) -> Dataset:
    if benchmark := read_benchmark(folder, choices.part):
        return benchmark
    entries = visible(folder)
    if any(entry.is_dir() for entry in entries):
        train, held_out = (data_files(folder / name, choices) for name in ("train", "test"))
        if not train:
            return _images.read_image_folder(folder, choices.private)
        entries = train + held_out
    elif files := data_files(folder, choices):
        train, held_out = _train_and_test(files, choices)
    else:
        return _images.read_image_folder(folder, choices.private)

    dataset, used = _read_files(train, choices), train + held_out
    if len(used) == 1 and dataset.sites is None:  # A folder has an agent for each file.
        dataset = dataclasses.replace(dataset, sites=np.repeat(train[0].name, len(dataset.labels)))
    notes = [f"Skipped {p}, which is no table to train on." for p in entries if p not in used]
    if held_out and find_test:
        try:
            dataset = _with_test(dataset, held_out, choices)
            names = ", ".join(path.name for path in held_out)
            notes.append(f"{folder}: testing on {names}, and not training. See --all-files.")
        except new_rows.NoTarget as error:
            notes.append(f"Skipped a test file. {error}")
    return dataclasses.replace(dataset, notes=(*dataset.notes, *notes))


def data_files(folder: Path, choices: Columns) -> list[Path]:
    def holds_data(path: Path) -> bool:
        if path.stem.lower() in _ABOUT or not choices.rules.packed_files:
            return path.suffix.lower() in _TEXT_SUFFIXES and path.stem.lower() not in _ABOUT
        suffix = ".csv" if path.suffix.lower() == ".zip" else _sources.plain_name(path).suffix
        known = _TEXT_SUFFIXES | _OTHER_SUFFIXES
        known |= _STATISTICAL_SUFFIXES if choices.rules.statistical_files else set()
        return suffix in known or _libsvm.looks_like_libsvm(path, None)

    entries = visible(folder) if folder.is_dir() else []
    if any(entry.is_dir() for entry in entries):
        return []
    files = list(filter(holds_data, entries))
    # Beside tables, a JSON file describes them.
    return [path for path in files if ".json" not in map(str.lower, path.suffixes)] or files


def _train_and_test(files: list[Path], choices: Columns) -> tuple[list[Path], list[Path]]:
    if choices.all_files:
        return files, []
    names = {path: re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name.lower()) for path in files}
    test, validation = ([p for p in files if form.search(names[p])] for form in HELD_OUT)
    train = [path for path in files if path not in test + validation]
    if not train:
        return files, []
    return [path for path in train if _TRAIN.search(names[path])] or train, test or validation


def _with_test(train: Dataset, paths: list[Path], choices: Columns) -> Dataset:
    notes: list[str] = []
    features, labels = zip(*(_read_test(p, train, choices, notes) for p in paths), strict=True)
    stack = np.concatenate if isinstance(features[0], np.ndarray) else sparse.vstack
    test = stack(features), np.concatenate(labels)
    if (test[1].dtype.kind == "U") != (train.labels.dtype.kind == "U"):
        raise ValueError(f"Of {paths[0]} and the training data, only one has text labels.")
    return dataclasses.replace(train, test=test, notes=(*train.notes, *notes))


def _read_test(
    path: Path, train: Dataset, choices: Columns, notes: list[str]
) -> tuple[Matrix, np.ndarray]:
    if path.is_dir() and train.is_images and not read_benchmark(path, choices.part):
        paths, labels = _images.list_by_class(path, notes)
        return _images.decode(paths, notes, train.features.shape[1:]), labels
    form = _form(path, choices)
    if form == "table" and train.encoding is not None:
        return new_rows.read_test(
            path, train.encoding, train.labels.dtype.kind != "U", choices, notes
        )
    if form == "libsvm" and train.feature_names:
        return _sparse_rows(path, train.feature_names, choices, notes)
    if form in ("table", "libsvm") or train.encoding is not None:
        raise ValueError(f"{path} is not one file of the training data's kind. Give --test one.")
    dataset = load(str(path), dataclasses.replace(choices, agent=None))
    return dataset.test or (dataset.features, dataset.labels)


def _sparse_rows(
    path: Path, names: Sequence[str], choices: Columns, notes: list[str]
) -> tuple[Matrix, np.ndarray]:
    if not all(map(str.isdecimal, names)):
        raise ValueError(f"{path} numbers its columns, and the model names them. Give a table.")
    rows, labels = _libsvm.read_rows(path, choices.part)
    entries, known = rows.nnz, _libsvm.with_columns(rows, names)
    if entries > known.nnz:
        notes.append(f"{path}: ignored {entries - known.nnz:,} entries in columns that are new.")
    return known, labels
