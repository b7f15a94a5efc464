"""A table under `--epsilon`, in which no row may change how another is read.

The header alone decides the features. Each column gives a number, for its cells that are numbers,
dates or truths, and a hashed category for its other cells. A paid survey later drops those of the
two that a column hardly uses.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from lead_jax._tables import encoding, identifiers, new_rows
from lead_jax._tables.frame import Frame, agents_of
from lead_jax._tables.policy import Refusal
from lead_jax.data._dataset import Dataset, Feature, Matrix
from lead_jax.data._spelling import fold


def read(frames: Sequence[Frame], target: str, names: Sequence[str], source: object) -> Dataset:
    """With every row, since to drop one would move the others. Its labels are text."""
    first, features, notes = frames[0], list[Feature](), list[str]()
    for name in names:
        if identifiers.is_named_as_one(first, name):
            notes.append(
                f"{source}: {name!r} looks like an identifier, and is left out. See --keep."
            )
        elif first.declared(name).kind == "category":
            features.append(Feature(name=name, kind="hashed", not_gaps=["-"]))
        else:
            order = first.choices.day_first
            features.append(
                Feature(name=name, kind="number", alone=True, fill=np.nan, day_first=order)
            )
            features.append(Feature(name=name, kind="hashed", alone=True, day_first=order))
            notes += filter(None, (_doubt(frame, name) for frame in frames))
    if not features:
        raise Refusal(f"{source} has no feature but identifiers.")
    outcome = Feature(name=target, kind="category", alone=True, case="any", not_gaps=["-"])
    stored = encoding.of(features, outcome, frames)
    inputs = [sparse.csr_array(encoding.encode(stored, frame, []).inputs) for frame in frames]
    sites = np.repeat([frame.name for frame in frames], [frame.rows for frame in frames])
    agents = sites if len(frames) > 1 else agents_of(first, [target])
    return Dataset(
        sparse.vstack(inputs, format="csr"),
        np.concatenate([new_rows.labels_of(frame, outcome) for frame in frames]),
        feature_names=encoding.names_of(features),
        sites=agents,
        notes=tuple(notes),
        encoding=stored,
        units=_units(frames, sites) if first.choices.unit else None,
    )


def places_of(features: Sequence[Feature]) -> list[np.ndarray]:
    """Each feature's columns among the inputs."""
    widths = [len(encoding.names_of([feature])) for feature in features]
    return np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])


def with_features(dataset: Dataset, kept: Sequence[Feature], outcome: Feature) -> Dataset:
    """Of a table from `read`, only these features, and the labels as this outcome reads them."""
    assert dataset.encoding
    features = dataset.encoding["features"]
    known = {
        (fold(f["name"]), f["kind"]): (f, at)
        for f, at in zip(features, places_of(features), strict=True)
    }
    chosen = [known[fold(feature["name"]), feature["kind"]] for feature in kept]
    places = np.concatenate([at for _, at in chosen])
    is_dense = all(feature["kind"] == "number" for feature in kept)

    def narrowed(inputs: Matrix, labels: np.ndarray) -> tuple[Matrix, np.ndarray]:
        inputs = sparse.csr_array(inputs)[:, places]
        return inputs.toarray() if is_dense else inputs, as_numbers(labels) if outcome[
            "kind"
        ] == "number" else labels

    def labelled(inputs: Matrix, labels: np.ndarray) -> tuple[Matrix, np.ndarray]:
        rows = np.flatnonzero(~pd.isna(labels))
        return inputs[rows], labels[rows]

    inputs, labels = narrowed(dataset.features, dataset.labels)
    held = (own and labelled(*narrowed(*own)) for own in (dataset.test, dataset.validation))
    own_features = [own | feature for (own, _), feature in zip(chosen, kept, strict=True)]
    return dataclasses.replace(
        dataset,
        features=inputs,
        labels=labels,
        test=next(held),
        validation=next(held),
        feature_names=encoding.names_of(kept),
        encoding=dataset.encoding | {"features": own_features, "outcome": outcome},
    )


def as_numbers(labels: np.ndarray) -> np.ndarray:
    """NaN where a label is none."""
    words, codes = np.unique(labels, return_inverse=True)
    numbers = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").to_numpy(float)
    return np.where(np.isfinite(numbers), numbers, np.nan)[codes]


def _doubt(frame: Frame, name: str) -> str | None:
    """For the owner's own log. To stop for it would tell the others of one row."""
    cells = frame.cells(name)
    is_a_number = ~np.isnan(cells.each_alone(frame.choices.day_first))
    is_a_word = ~is_a_number & ~cells.missing(among_numbers=True)
    if not is_a_word.any():
        return None
    example, where = cells.example(is_a_word), f"{frame.path}: {name!r}"
    if (is_a_word & cells.look_like_dates()).any():
        return f"{where} has dates that are read as words, such as {example}. Give --dates."
    if cells.rows_with(is_a_number) > cells.rows_with(is_a_word):
        rows = cells.rows_with(is_a_word)
        return (
            f"{where} has words among its numbers, such as {example}, in {rows:,} rows. See --na."
        )
    return None


def _units(frames: Sequence[Frame], sites: np.ndarray) -> np.ndarray:
    """A number for each row's unit. A patient at two sites is two units."""
    words = []
    for frame in frames:
        cells = frame.cells(frame.tables[0].find(frame.choices.unit or ""))
        if (is_gap := cells.missing(among_numbers=False)).any():
            raise cells.error(is_gap, "names no unit.", "Fill it in, or remove that row.")
        # 7, 7.0 and 007 are one patient, and so are p7 and P7. To join two costs no privacy.
        keys = [
            fold(word) if np.isnan(n) else repr(n)
            for word, n in zip(cells.words, cells.numbers, strict=True)
        ]
        words.append(np.array(keys, object)[cells.codes])
    return pd.factorize(pd.MultiIndex.from_arrays([sites, np.concatenate(words)]))[0]
