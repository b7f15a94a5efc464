"""What a model's file says of its data, and the data as that model takes it."""

from typing import Any

import numpy as np
from scipy import sparse

from lead_jax._pooling.contract import Pool
from lead_jax._tables.classes import FEW_CLASSES, MOST_CLASSES, are_few, names_of, respelt
from lead_jax.data._dataset import Dataset, Matrix, dense


def has_classes(dataset: Dataset, pool: Pool) -> bool:
    """Whether the labels look like classes: text, or a few whole numbers."""
    labels = dataset.labels
    if labels.dtype.kind in "Ub" or dataset.is_images:
        return True
    if dataset.is_quantity or pool.any("whether the target has fractions", [np.any(labels % 1)]):
        return False
    classes = pool.names("the classes", [names_of(labels)])
    return are_few(len(classes), int(pool.sum("the number of rows", [len(labels)])))


def classes_in(labels: np.ndarray, pool: Pool) -> np.ndarray:
    names = np.array(pool.names("the classes", [names_of(labels)]))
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
        classes, order = classes_in(dataset.labels, pool).tolist(), dataset.class_order
        about["classes"] = sorted(classes, key=order.index) if order else classes
    return about


def moments(features: Matrix, pool: Pool) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and variance over all rows. A constant one gets a variance of 1."""
    rows = pool.sum("the number of rows", [features.shape[0]])
    mean = pool.sum("the features' sums", [features.sum(axis=0)]) / rows
    if isinstance(features, np.ndarray):
        squares = np.square(features - mean).sum(axis=0)
    else:
        stored, gaps = np.bincount(features.indices, minlength=len(mean)), features.copy()
        gaps.data = np.square(features.data - mean[features.indices])
        squares = gaps.sum(axis=0) + (features.shape[0] - stored) * np.square(mean)
    variance = pool.sum("the features' squares", [squares]) / rows
    return mean, np.where(variance <= np.square(1e-13 * mean), 1, variance)


def as_inputs(features: Matrix, description: dict[str, Any], dtype: Any) -> Matrix:
    if features.ndim == 4:
        return features
    if "clip" in description and sparse.issparse(features):
        return _scaled_where_numeric(features, description).astype(dtype, copy=False)
    if "mean" in description:
        mean, scale = np.array(description["mean"]), np.array(description["scale"])
        if sparse.issparse(features) and not mean.any():
            features = features @ sparse.diags_array(1 / scale, format="csr")
        else:
            features = (dense(features) - mean) / scale
    if "clip" in description:
        features = np.nan_to_num(features).clip(-description["clip"], description["clip"])
    return features.astype(dtype, copy=False)


def _scaled_where_numeric(
    features: sparse.csr_array, description: dict[str, Any]
) -> sparse.csr_array:
    """A private table's numbers are centred and cut off, and its hashed categories stay sparse."""
    mean, scale, clip = (
        np.array(description["mean"]),
        np.array(description["scale"]),
        description["clip"],
    )
    places = np.flatnonzero((mean != 0) | (scale != 1))
    numbers = np.nan_to_num((dense(features[:, places]) - mean[places]) / scale[places]).clip(
        -clip, clip
    )
    others = features.copy()
    others.data[np.isin(others.indices, places)] = 0
    starts = len(places) * np.arange(len(numbers) + 1)
    entries = numbers.ravel(), np.tile(places, len(numbers)), starts
    return others + sparse.csr_array(entries, shape=features.shape)


def as_targets(labels: np.ndarray, description: dict[str, Any], dtype: Any) -> np.ndarray:
    """A test label that training never saw becomes -1, which matches no prediction."""
    if "classes" not in description:
        if labels.dtype.kind == "U":
            raise ValueError(f"The target holds text, as {labels[0]!s}. Use --problem logistic.")
        return labels.astype(dtype)
    classes = np.array(description["classes"])
    if labels.dtype.kind == "U":
        labels = respelt(labels, classes.tolist())
    order = classes.argsort()
    places = order[np.searchsorted(classes, labels, sorter=order).clip(max=len(order) - 1)]
    return np.where(np.isin(labels, classes), places, -1).astype(np.int32)


def in_target_units(scores: Any, description: dict[str, Any]) -> Any:
    """A private model of a quantity learns a scaled target. Other scores stay as they are."""
    unit = description.get("target")
    return scores * unit["scale"] + unit["mean"] if unit else scores
