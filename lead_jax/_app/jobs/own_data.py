"""A site's own examples for a network, and what all sites must agree on about them."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lead_jax._app.jobs.reading import Reader
from lead_jax._app.jobs.spec import Spec
from lead_jax._pooling.contract import Pool
from lead_jax._problems.description import describe, has_classes
from lead_jax._problems.loading import is_table
from lead_jax._problems.supervised import as_dense, digest
from lead_jax._problems.text import TEXT_MODELS
from lead_jax._tables import encoding, legacy, new_rows, training
from lead_jax._tables.classes import are_varied, respelt
from lead_jax._tables.frame import Frame, read_for_training, require_named
from lead_jax._tables.policy import MIN_CELL, Policy
from lead_jax._utils import files
from lead_jax.data._choices import READING_VERSION
from lead_jax.data._dataset import Dataset, Encoding, Matrix, subsample


def has_a_table(spec: Spec) -> bool:
    if spec.data is None:
        raise ValueError("A site needs its own data. Add --data with a file or a folder.")
    if spec.problem in TEXT_MODELS or spec.data.startswith("tfds:"):
        return False
    return is_table(files.existing(spec.data, "--data"), spec.columns())


def impersonal(description: dict[str, Any]) -> dict[str, Any]:
    """Without what describes one site's own file."""
    about = {k: v for k, v in description.items() if k not in ("data_digest", "sites")}
    if stored := about.get("encoding"):
        features = (sorted(feature.items()) for feature in stored["features"])
        shared = {"features": [{k: v for k, v in f if k != "day_first"} for f in features]}
        if legacy.version_at_sites(stored.get("version")) > 3:  # Version 3 shared no more.
            shared |= {key: stored[key] for key in ("outcome", "version")}
        about["encoding"] = shared
    return about


class OwnTable:
    """A site's table. Work that an earlier release began goes on by that release's rules."""

    def __init__(self, spec: Spec, name: str, say: Callable[[str], None], version: int) -> None:
        """`version` is that of the site's folder."""
        self._spec, self._name, self._say = spec, name, say
        self.min_cell, self._frames = spec.min_cell or MIN_CELL, dict[int, Frame]()
        self.version = legacy.version_at_sites(version)
        self.frame = self.frame_of(self.version)

    def frame_of(self, version: int) -> Frame:
        if version not in self._frames:
            spec, notes = self._spec, list[str]()
            choices = legacy.choices_of(version, spec.columns())
            path = files.existing(spec.data or "", "--data")
            self._frames[version] = frame = read_for_training(self._name, [path], choices, notes)
            require_named([frame], (*spec.ignore, *spec.keep, *spec.categorical))
            if spec.test:  # Which of its columns count is known only once the sites have met.
                new_rows.require_target(files.existing(spec.test, "--test"), frame)
            list(map(self._say, notes))
        return self._frames[version]

    def agreed(self, pool: Pool, policy: Policy) -> Dataset:
        """This site's examples, with the features that it agrees on with the others."""
        versions = np.arange(READING_VERSION + 1) == self.version
        frame = self.frame_of(int(pool.any("the version of the folder", [versions]).argmax()))
        return training.agree([frame], pool, policy, frame.path)

    def read_as(self, description: dict[str, Any]) -> tuple[Frame, Encoding]:
        """The frame for an agreed description, and its encoding as this site writes."""
        shared = description["encoding"]
        frame = self.frame_of(legacy.version_at_sites(shared.get("version")))
        outcome = shared.get("outcome")
        outcome = outcome and outcome | {"name": frame.target}
        return frame, encoding.of(shared["features"], outcome, [frame])

    def examples(self, description: dict[str, Any], policy: Policy) -> Dataset:
        """By a description that is agreed already, so that a site that returns needs no others."""
        dataset = training.as_agreed(*self.read_as(description), _has_numbers(description), policy)
        list(map(self._say, dataset.notes))
        return dataclasses.replace(dataset, test=self.test_set(description))

    def test_set(self, description: dict[str, Any]) -> tuple[Matrix, np.ndarray] | None:
        if not self._spec.test:
            return None
        path, notes = Path(self._spec.test).expanduser(), list[str]()
        stored, numeric = self.read_as(description)[1], _has_numbers(description)
        found = new_rows.read_test(path, stored, numeric, self._spec.columns(), notes)
        list(map(self._say, notes))
        return found


def _has_numbers(description: dict[str, Any]) -> bool:
    """Whether the labels are numbers."""
    return not isinstance(description.get("classes", [0])[0], str)


class OwnData:
    """
    Attributes:
        shape: Of one example, where no table's columns decide it.
    """

    def __init__(self, spec: Spec, name: str, say: Callable[[str], None], version: int) -> None:
        self._spec, self._say, self._min_cell = spec, say, spec.min_cell or MIN_CELL
        self._table = OwnTable(spec, name, say, version) if has_a_table(spec) else None
        if self._table:
            if spec.missing == "drop" or spec.samples:
                raise ValueError(
                    "For a model file, sites take neither --missing drop nor --samples."
                )
            frame = self._table.frame
            self.count, self.shape = frame.rows, None
            self.digest = frame.digest(sorted(frame.tables[0].names), "\0")
            return
        dataset = Reader().dataset(dataclasses.replace(spec, min_cell=None))
        assert dataset
        is_linear = spec.problem in (None, "linear", "logistic")
        if (
            (is_linear and not (dataset.is_images or spec.epsilon))
            or dataset.encoding
            or dataset.feature_names
        ):
            raise ValueError(
                f"A site reads rows from one table, and {spec.data} is none. Save it as CSV."
            )
        self._is_quantity = spec.problem in TEXT_MODELS or self._has_no_classes(dataset)
        self._dataset, self.count = dataset, len(dataset.labels)
        self.shape, self.digest = list(dataset.features.shape[1:]), digest(dataset)

    @property
    def policy(self) -> Policy:
        return Policy.open(self._min_cell)

    def described(self, pool: Pool) -> dict[str, Any]:
        """The same at all sites of the pool."""
        if self._spec.problem in TEXT_MODELS:
            return {}
        if self._table:
            dataset = as_dense(self._table.agreed(pool, self.policy))
        else:
            is_quantity = bool(pool.any("whether the target is a quantity", [self._is_quantity]))
            dataset = dataclasses.replace(self._dataset, is_quantity=is_quantity)
        classify = self._spec.problem != "linear" and has_classes(dataset, pool)
        return impersonal(describe(dataset, pool, classify, self._spec.standardize))

    def dataset(self, description: dict[str, Any]) -> Dataset:
        """One agent's, in the file's order."""
        dataset = self._examples(description)
        if classes := description.get("classes"):
            is_text = dataset.labels.dtype.kind == "U"
            labels = respelt(dataset.labels, classes) if is_text else dataset.labels
            if unknown := sorted(set(labels.tolist()) - set(classes)):
                raise ValueError(
                    f"The others began without this site, and their model lacks its class"
                    f" {unknown[0]!r}. Start all sites again, in new folders."
                )
        return dataclasses.replace(dataset, sites=np.zeros(len(dataset.labels), int))

    def _examples(self, description: dict[str, Any]) -> Dataset:
        if not self._table:
            return self._dataset
        dataset = as_dense(self._table.examples(description, self.policy))
        return subsample(dataset, None, self._spec.holdout)

    def _has_no_classes(self, dataset: Dataset) -> bool:
        """No label leaves unless it is a class of several examples."""
        values, counts = np.unique(dataset.labels, return_counts=True)
        if (are_varied(values) and not dataset.is_images) or self._spec.problem == "linear":
            return True
        if counts.min() < self._min_cell:
            raise ValueError(
                f"This site has only {counts.min()} examples of the class"
                f" {values[counts.argmin()]!s}, and would have to name it. Remove them, or lower"
                " --min-cell."
            )
        return False
