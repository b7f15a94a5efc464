"""What every reader returns, and the limits that they share."""

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, NotRequired, TypeAlias, TypedDict

import numpy as np
from scipy import sparse

from lead_jax._utils import checks

MAX_ARRAY_BYTES = 8 * 2**30
# The names of files and sheets that hold examples for testing, and for validation.
HELD_OUT = (
    re.compile(r"(^|[\W_])test(ing)?($|[\W_\d])|\.t$"),
    re.compile(r"(^|[\W_])(val|valid|validation)($|[\W_\d])"),
)
_MOST_COLUMNS = 25_000  # A whole human transcriptome fits.
_MOST_VALIDATION = 5000

Matrix: TypeAlias = np.ndarray | sparse.csr_array
Kind = Literal["number", "boolean", "date", "category", "hashed"]


class Feature(TypedDict):
    """How one column is read, as all sites have agreed. A model's file stores it."""

    name: str
    kind: Kind
    fill: NotRequired[float]  # Stands in for a missing cell.
    mean: NotRequired[float]  # With `spread`, it tells a new value that is far out.
    spread: NotRequired[float]
    categories: NotRequired[list[str]]  # In order. "" is the missing one.
    spellings: NotRequired[dict[str, list[str]]]  # The codes that a plan lists for each level.
    case: NotRequired[Literal["exact", "any"]]  # By default, only a single letter's case counts.
    not_gaps: NotRequired[list[str]]  # Words that are levels here, though they often mean a gap.
    labels_a_flag: NotRequired[bool]  # Its two levels are the value labels of 0 and 1.
    na: NotRequired[list[str]]  # This column's own marks of a gap.
    day_first: NotRequired[bool | None]
    alone: NotRequired[bool]  # Each cell is read by itself, as a number or else as a word.


class Recoding(NamedTuple):
    """A value that is not read as it is written."""

    column: str
    value: str
    read_as: str


class Encoding(TypedDict):
    """How a table becomes a model's inputs. docs/formats.md describes it."""

    columns: list[str]  # All of the file's, to name those of a later file that has no header.
    target: str
    decimal: str
    na: list[str]
    features: list[Feature]
    first_year: NotRequired[int]
    version: NotRequired[int]  # Of the rules of reading. Without it, 2.
    outcome: NotRequired[Feature]  # How the target is read.
    formula: NotRequired[dict[str, Any]]  # A plan's design, in place of a block for each column.


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Examples on axis 0. Images are uint8, shaped (examples, height, width, channels)."""

    features: Matrix
    labels: np.ndarray  # Numbers, or text.
    test: tuple[Matrix, np.ndarray] | None = None
    feature_names: tuple[str, ...] = ()
    sites: np.ndarray | None = None  # Each example's agent, where the data is already split.
    notes: tuple[str, ...] = ()  # What the reader skipped or assumed, for the user to see.
    encoding: Encoding | None = None  # Of a table.
    is_quantity: bool = False  # The labels are no classes, even if they are a few whole numbers.
    rows_dropped: int = 0
    validation: tuple[Matrix, np.ndarray] | None = None
    class_order: tuple[str, ...] = ()  # Of labels that are text, where a table gives one.
    recodings: tuple[Recoding, ...] = ()
    units: np.ndarray | None = None  # Each example's number, where several are protected together.

    @property
    def is_images(self) -> bool:
        return self.features.ndim == 4


def limit_array(source: object, shape: Sequence[int], itemsize: int) -> None:
    if (size := math.prod(shape) * itemsize) > MAX_ARRAY_BYTES:
        raise ValueError(
            f"{source} would take {size / 2**30:,.1f} GiB in memory, as {tuple(shape)}, and the"
            f" limit is {MAX_ARRAY_BYTES / 2**30:g} GiB. Use a part of it."
        )


def limit_table(source: object, rows: int, columns: int, cell_bytes: int) -> None:
    if columns > _MOST_COLUMNS:
        raise ValueError(
            f"{source} has {columns:,} columns, and the limit for a table is {_MOST_COLUMNS:,}. If"
            " its rows and columns are not swapped, save it as NPZ or LIBSVM."
        )
    limit_array(source, (rows, columns), cell_bytes)


def natural_order(name: object) -> list[tuple[int, str]]:
    """A sorting key that puts site2 before site10."""
    parts = re.split(r"([0-9]{1,18})", str(name))
    return [(int(part), part) if i % 2 else (0, part) for i, part in enumerate(parts)]


def is_litter(name: str) -> bool:
    """Whether an operating system or an office program left this entry."""
    return name.startswith((".", "~$")) or name.lower() in ("thumbs.db", "desktop.ini", "__macosx")


def visible(folder: Path) -> list[Path]:
    return sorted((p for p in folder.iterdir() if not is_litter(p.name)), key=natural_order)


def dense(features: Matrix) -> np.ndarray:
    if isinstance(features, np.ndarray):
        return features
    limit_array("The sparse table, made dense,", features.shape, 8)
    return features.toarray()


def with_validation(dataset: Dataset, share: float) -> Dataset:
    """Set training examples aside to tune on, where there is a test set to report on."""
    if dataset.test is None or not share:
        return dataset
    return set_aside(dataset, share)


def set_aside(dataset: Dataset, share: float) -> Dataset:
    """Make a validation set of this share of the training examples."""
    count = int(np.clip(share * len(dataset.labels), 1, _MOST_VALIDATION))
    held = subsample(dataset, None, count)
    return dataclasses.replace(held, test=dataset.test, validation=held.test)


def subsample(dataset: Dataset, samples: int | None, holdout: int | None) -> Dataset:
    """Make a test set of `holdout` training examples, and keep at most `samples` of each."""
    if samples is None and holdout is None:
        return dataset
    order, test = np.random.default_rng(0).permutation(len(dataset.labels)), dataset.test
    if holdout is not None:
        held, order = np.split(order, [checks.integer("--holdout", holdout, 1, len(order) - 1)])
        test = dataset.features[held], dataset.labels[held]
    if samples is not None:
        order = order[: checks.integer("--samples", samples, 1)]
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
