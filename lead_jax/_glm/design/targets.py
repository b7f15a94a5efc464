"""Whether the target holds classes or a quantity, and what a model says of its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from lead_jax._glm.design import spelling
from lead_jax._glm.pool import Pool
from lead_jax.data._dataset import Dataset, Matrix, dense

FEW_CLASSES = 30
MOST_CLASSES = 10_000


def are_few(classes: int, rows: int) -> bool:
    return classes <= min(FEW_CLASSES, max(2, rows // 5))


def are_varied(distinct: np.ndarray) -> bool:
    """Whether one site's labels alone show that the target is a quantity."""
    are_numbers = distinct.dtype.kind in "fiu"
    return are_numbers and bool(len(distinct) > FEW_CLASSES or np.any(distinct % 1))


def names_of(labels: np.ndarray) -> list[str]:
    """The distinct labels, as text."""
    values = np.unique(labels)[: MOST_CLASSES + 1].tolist()
    return [
        str(value).removesuffix(".0") if type(value) is float else str(value) for value in values
    ]


def has_classes(dataset: Dataset, pool: Pool) -> bool:
    """Whether the labels look like classes: text, or a few whole numbers."""
    labels = dataset.labels
    if labels.dtype.kind in "Ub" or dataset.is_images:
        return True
    if dataset.is_quantity or pool.max([np.any(labels % 1)]):
        return False
    return are_few(len(pool.union([names_of(labels)])), int(pool.sum([len(labels)])))


def classes_in(labels: np.ndarray, pool: Pool) -> np.ndarray:
    names = np.array(pool.union([names_of(labels)]))
    if labels.dtype.kind != "U":
        names = names == "True" if labels.dtype == bool else names.astype(labels.dtype)
    classes = np.unique(names)
    if classes.dtype.kind == "f" and not np.any(classes % 1):
        classes = classes.astype(np.int64)
    if not 2 <= len(classes) <= (FEW_CLASSES if classes.dtype.kind == "f" else MOST_CLASSES):
        raise ValueError(
            f"The target has {len(classes):,} distinct values, which do not look like 2 to"
            f" {MOST_CLASSES:,} classes. Check --target, or use --problem linear."
        )
    return classes


def describe(dataset: Dataset, pool: Pool, classify: bool, standardize: bool) -> dict[str, Any]:
    """All that a model's file says of its inputs and its classes."""
    features = dataset.features
    about: dict[str, Any] = {
        "features": list(dataset.feature_names),
        "input_shape": list(features.shape[1:]),
    }
    if dataset.encoding:
        about["encoding"] = dataset.encoding
    if standardize:
        mean, variance = moments(features, pool)
        mean *= not sparse.issparse(features)  # Centring would fill it, and move only the bias.
        about |= {"mean": mean.tolist(), "scale": np.sqrt(variance).tolist()}
    if classify:
        about["classes"] = classes_in(dataset.labels, pool).tolist()
    return about


def moments(features: Matrix, pool: Pool) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and variance over all rows. A constant one gets a variance of 1."""
    rows = pool.sum([features.shape[0]])
    mean = pool.sum([features.sum(axis=0)]) / rows
    if isinstance(features, np.ndarray):
        squares = np.square(features - mean).sum(axis=0)
    else:
        stored, gaps = np.bincount(features.indices, minlength=len(mean)), features.copy()
        gaps.data = np.square(features.data - mean[features.indices])
        squares = gaps.sum(axis=0) + (features.shape[0] - stored) * np.square(mean)
    variance = pool.sum([squares]) / rows
    return mean, np.where(variance <= np.square(1e-13 * mean), 1, variance)


def as_inputs(features: Matrix, description: dict[str, Any], dtype: Any) -> Matrix:
    if features.ndim == 4:
        return features
    if "mean" in description:
        mean, scale = np.array(description["mean"]), np.array(description["scale"])
        if sparse.issparse(features) and not mean.any():
            features = features @ sparse.diags_array(1 / scale, format="csr")
        else:
            features = (dense(features) - mean) / scale
    if "clip" in description:
        features = np.nan_to_num(features).clip(-description["clip"], description["clip"])
    return features.astype(dtype, copy=False)


def as_targets(labels: np.ndarray, description: dict[str, Any], dtype: Any) -> np.ndarray:
    """A test label that training never saw becomes -1, which matches no prediction."""
    if "classes" not in description:
        if labels.dtype.kind == "U":
            raise ValueError(f"The target holds text, as {labels[0]!s}. Use --problem logistic.")
        return labels.astype(dtype)
    classes = np.array(description["classes"])
    if labels.dtype.kind == "U":
        labels = respelt(labels, classes.tolist())
    return np.where(np.isin(labels, classes), np.searchsorted(classes, labels), -1).astype(np.int32)


def respelt(labels: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """In the classes' own spelling. Some test files end each label with a full stop."""
    known = {spelling.key(name, any_case=True): name for name in classes} | {c: c for c in classes}

    def as_class(word: str) -> str:
        forms = (word, *(spelling.key(form, any_case=True) for form in (word, word.rstrip("."))))
        return next((known[form] for form in forms if form in known), word)

    words, codes = np.unique(labels, return_inverse=True)
    return np.array(list(map(as_class, words.tolist())))[codes]
