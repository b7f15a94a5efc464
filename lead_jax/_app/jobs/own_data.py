"""A site's own examples for a network, and what all sites must agree on about them."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lead_jax._app.jobs.reading import Reader
from lead_jax._app.jobs.spec import Spec
from lead_jax._glm.design import later
from lead_jax._glm.design.disclosure import MIN_CELL
from lead_jax._glm.design.shares import TableShare, read_share, require_named
from lead_jax._glm.design.table import design, encoding_of
from lead_jax._glm.design.targets import are_varied, describe, has_classes, respelt
from lead_jax._glm.pool import Pool
from lead_jax._problems.loading import is_table
from lead_jax._problems.supervised import as_dense, digest
from lead_jax._problems.text import TEXT_MODELS
from lead_jax._utils import files
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Dataset, subsample


def choices_of(spec: Spec) -> Columns:
    return dataclasses.replace(spec.columns(), min_cell=spec.min_cell or MIN_CELL)


def has_a_table(spec: Spec) -> bool:
    if spec.data is None:
        raise ValueError("A site needs its own data. Add --data with a file or a folder.")
    if spec.problem in TEXT_MODELS or spec.data.startswith("tfds:"):
        return False
    return is_table(files.existing(spec.data, "--data"), spec.columns())


def read_table(spec: Spec, name: str, say: Callable[[str], None]) -> TableShare:
    notes = list[str]()
    share = read_share(name, [files.existing(spec.data or "", "--data")], choices_of(spec), notes)
    require_named([share], (*spec.ignore, *spec.keep, *spec.categorical))
    if spec.test:  # Which of its columns count is known only once the sites have met.
        later.require_target(files.existing(spec.test, "--test"), share)
    list(map(say, notes))
    return share


def impersonal(description: dict[str, Any]) -> dict[str, Any]:
    """Without what describes one site's own file."""
    about = {k: v for k, v in description.items() if k not in ("data_digest", "sites")}
    if "encoding" in about:
        features = (sorted(feature.items()) for feature in about["encoding"]["features"])
        about["encoding"] = {
            "features": [{k: v for k, v in f if k != "day_first"} for f in features]
        }
    return about


class OwnData:
    """
    Attributes:
        shape: Of one example, where no table's columns decide it.
    """

    def __init__(self, spec: Spec, name: str, say: Callable[[str], None]) -> None:
        self._spec, self._say, self._choices = spec, say, choices_of(spec)
        self._share = read_table(spec, name, say) if has_a_table(spec) else None
        if self._share:
            if spec.missing == "drop" or spec.samples:
                raise ValueError(
                    "For a model file, sites take neither --missing drop nor --samples."
                )
            self.count, self.shape = self._share.rows, None
            cells = (t.column(column) for t in self._share.tables for column in sorted(t.names))
            text = "\0".join("\0".join(column) for column in cells)
            self.digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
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

    def described(self, pool: Pool) -> dict[str, Any]:
        """The same at all sites of the pool."""
        if self._spec.problem in TEXT_MODELS:
            return {}
        if self._share:
            dataset = as_dense(design([self._share], pool, self._share.tables[0].path))
        else:
            is_quantity = bool(pool.max([self._is_quantity]))
            dataset = dataclasses.replace(self._dataset, is_quantity=is_quantity)
        classify = self._spec.problem != "linear" and has_classes(dataset, pool)
        return impersonal(describe(dataset, pool, classify, self._spec.standardize))

    def dataset(self, description: dict[str, Any]) -> Dataset:
        """One agent's, in the file's order."""
        dataset = self._encoded(self._share, description) if self._share else self._dataset
        if classes := description.get("classes"):
            is_text = dataset.labels.dtype.kind == "U"
            labels = respelt(dataset.labels, classes) if is_text else dataset.labels
            if unknown := sorted(set(labels.tolist()) - set(classes)):
                raise ValueError(
                    f"The others began without this site, and their model lacks its class"
                    f" {unknown[0]!r}. Start all sites again, in new folders."
                )
        return dataclasses.replace(dataset, sites=np.zeros(len(dataset.labels), int))

    def _has_no_classes(self, dataset: Dataset) -> bool:
        """No label leaves unless it is a class of several examples."""
        values, counts = np.unique(dataset.labels, return_counts=True)
        if (are_varied(values) and not dataset.is_images) or self._spec.problem == "linear":
            return True
        if counts.min() < self._choices.min_cell:
            raise ValueError(
                f"This site has only {counts.min()} examples of the class"
                f" {values[counts.argmin()]!s}, and would have to name it. Remove them, or lower"
                " --min-cell."
            )
        return False

    def _encoded(self, share: TableShare, description: dict[str, Any]) -> Dataset:
        """The table is read as a test file is, so that a site that returns needs no others."""
        encoding, notes = encoding_of(description["encoding"]["features"], [share]), list[str]()
        given = (
            encoding,
            not isinstance(description.get("classes", [0])[0], str),
            self._choices,
            notes,
        )
        test = (
            later.read_test(Path(self._spec.test).expanduser(), *given) if self._spec.test else None
        )
        read = Dataset(*later.read_test(share.tables[0].path, *given), test, encoding=encoding)
        rows = np.asarray((read := as_dense(read)).features)
        unusual = rows != np.median(rows, axis=0)
        kept = ~unusual[:, unusual.sum(axis=0) < self._choices.min_cell].any(axis=1)
        list(map(self._say, notes))
        dropped = share.rows - int(kept.sum())
        read = dataclasses.replace(read, features=rows[kept], labels=read.labels[kept])
        return dataclasses.replace(subsample(read, None, self._spec.holdout), rows_dropped=dropped)
