"""What release 0.3.0 learnt of private rows, so that its folders go on as they began."""

import dataclasses
import math
from typing import Any

import numpy as np

from lead_jax._app.jobs.spec import Spec
from lead_jax._privacy import accounting, scaling
from lead_jax._privacy.accounting import Release
from lead_jax._problems.description import as_targets
from lead_jax._tables.classes import are_varied, names_of
from lead_jax.data._dataset import Dataset

_SHARE, _SPREADS = 0.2, 3.0


def cost(description: dict[str, Any], epsilon: float) -> tuple[Release, ...]:
    """Only the scaling was paid for."""
    if not {"mean", "target"} & description.keys():
        return ()
    return (_scaling(epsilon, description["delta"]),)


def simulated_description(
    spec: Spec, dataset: Dataset, classify: bool | None, delta: float, total_noise: float
) -> dict[str, Any]:
    """A folder of `run` stored no description, so it is made again from the same seed."""
    from lead_jax._problems import private_data
    from lead_jax._tables import legacy

    assert spec.epsilon
    labels, rows = dataset.labels, len(dataset.labels) + dataset.rows_dropped
    values, counts = np.unique(labels, return_counts=True)
    if classify is None:
        classify = dataset.is_images or not are_varied(values)
    about: dict[str, Any] = {"rows": rows, "delta": delta}
    if labels.dtype == bool and (classify or spec.classes):
        about["classes"] = [False, True]
    elif classify or spec.classes:
        names = names_of(values[counts >= (spec.min_cell or 1)])
        names = [name.strip() for name in spec.classes.split(",")] if spec.classes else names
        rules = legacy.choices_of(3, spec.columns()).rules
        about["classes"] = private_data.as_classes(names, labels.dtype.kind != "U", rules)

    rng = np.random.default_rng([spec.seed, 1])
    size = _scaling(spec.epsilon, delta).noise_multiplier * total_noise

    def learn(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return scaling.learn(
            columns, rows, size, lambda sums: sums + size * rng.normal(size=sums.shape)
        )

    return about | private_data.with_scaling(dataset, "classes" not in about, learn, _SPREADS)


def of_known_classes(dataset: Dataset, description: dict[str, Any]) -> Dataset:
    """A site dropped its rows of other classes."""
    if "classes" not in description:
        return dataset
    known = as_targets(dataset.labels, description, float) >= 0
    dropped = dataset.rows_dropped + int((~known).sum())
    return dataclasses.replace(
        dataset,
        features=dataset.features[known],
        labels=dataset.labels[known],
        rows_dropped=dropped,
    )


def _scaling(epsilon: float, delta: float) -> Release:
    multiplier = accounting.single_multiplier(epsilon, delta) * math.sqrt(scaling.SUMS / _SHARE)
    return Release(1.0, float(f"{multiplier:.4g}"), scaling.SUMS)
