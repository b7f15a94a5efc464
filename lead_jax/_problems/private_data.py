"""What a private run learns of its data before it trains.

The columns' names and kinds, the list of classes and the number of rows are taken to be public.
Categories are hashed, so none is ever named. The scaling is paid for.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lead_jax._pooling.contract import Pool
from lead_jax._privacy import scaling
from lead_jax._tables import encoding, legacy, levels
from lead_jax._tables.classes import MOST_CLASSES, are_varied, names_of
from lead_jax._tables.policy import Refusal
from lead_jax.data import _numbers
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Dataset, Feature, dense
from lead_jax.data._spelling import level_key

_SPREADS = 3.0  # A scaled value is cut off here.


class Noised(NamedTuple):
    """The last two arguments of `scaling.learn`."""

    noise: float
    release: Callable[[np.ndarray], np.ndarray]


def classes_of(
    dataset: Dataset, pool: Pool, classify: bool | None, given: str | None, min_cell: int
) -> list[Any] | None:
    """Only those of which some site has `min_cell` rows are named, and nobody learns which site."""
    labels = dataset.labels
    is_text = labels.dtype.kind == "U"
    if given:
        names = [name.strip() for name in given.split(",")]
    else:
        values, counts = np.unique(labels, return_counts=True)
        if classify is None and not dataset.is_images:
            varied = are_varied(values)
            classify = not pool.any("whether the target is a quantity", [varied])
        if classify is False:
            return None
        common = names_of(values[counts >= min_cell])
        fitting = [name for name in common if len(name.encode()) <= levels.LONGEST_NAME]
        names = pool.names("the classes of which a site has enough rows", [fitting])
    numbers = [_numbers.parse(name, ".") for name in names]
    spelt = {level_key(name, any_case=True): name for name in sorted(names, reverse=True)}
    classes: list[Any] = sorted(spelt.values())
    if dataset.encoding:
        rules = legacy.choices_of(legacy.version_of(dataset.encoding), Columns()).rules
        classes = levels.in_order(classes, rules) if rules.levels_in_order else classes
    if labels.dtype == bool:
        classes = [False, True]
    elif not is_text and None not in numbers:
        classes = sorted({int(n) if n % 1 == 0 else n for n in numbers if n is not None})
    if not 2 <= len(classes) <= MOST_CLASSES:
        raise Refusal(
            f"The target has {len(classes):,} classes with {min_cell} rows or more at some site."
            " List them, as in --classes no,yes, or use --problem linear."
        )
    return classes


def needs_scaling(dataset: Dataset, is_quantity: bool) -> bool:
    return bool(is_quantity or _numeric(dataset).any())


def scaled(dataset: Dataset, is_quantity: bool, rows: float, noised: Noised) -> dict[str, Any]:
    """For the model's description."""
    numeric, about = _numeric(dataset), dict[str, Any]()
    columns = (
        dense(dataset.features)[:, numeric] if numeric.any() else np.zeros((len(dataset.labels), 0))
    )
    columns = np.c_[columns, dataset.labels] if is_quantity else columns
    centres, spreads = scaling.learn(columns.astype(float), rows, *noised)
    if is_quantity:
        about["target"] = {"mean": centres[-1], "scale": spreads[-1]}
    if numeric.any():
        mean, scale = np.zeros(len(numeric)), np.ones(len(numeric))
        mean[numeric], scale[numeric] = centres[: numeric.sum()], spreads[: numeric.sum()]
        about |= {"mean": mean.tolist(), "scale": scale.tolist(), "clip": _SPREADS}
    return about


def filled(features: Sequence[Feature], description: dict[str, Any]) -> list[Feature]:
    """A gap stands for its column's centre."""
    centres = dict(zip(description["features"], description.get("mean", ()), strict=False))
    return [f | {"fill": centres[f["name"]]} if "fill" in f else f for f in features]


def _numeric(dataset: Dataset) -> np.ndarray:
    """Pixels and LIBSVM's columns come scaled."""
    if dataset.encoding:
        features = dataset.encoding["features"]
        widths = [len(encoding.names_of([feature])) for feature in features]
        return np.repeat([feature["kind"] != "hashed" for feature in features], widths)
    is_plain = dataset.features.ndim == 2 and isinstance(dataset.features, np.ndarray)
    return np.ones(dataset.features.shape[1] * is_plain, bool)
