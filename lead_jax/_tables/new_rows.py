"""Read a later table, to test on or to predict, as the training table was read."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lead_jax._tables import columns, legacy, recodings
from lead_jax._tables.declarations import Declared
from lead_jax._tables.encoding import encode
from lead_jax._tables.frame import Frame, Source, read
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Encoding, Feature, Matrix
from lead_jax.data._spelling import fold
from lead_jax.data._table import Table


class NoTarget(ValueError):
    """A file has the features, and no labels to test on."""


class Inputs(NamedTuple):
    """`usable` has a flag for each row of the file, and `features` a row for each that is set."""

    features: Matrix
    usable: np.ndarray


def read_inputs(source: Source, stored: Encoding, choices: Columns, notes: list[str]) -> Inputs:
    """Every row below the header keeps its place, also an empty one and a row of totals."""
    frame = aligned(source, stored, choices, notes)
    _note_recodings(frame, stored["features"], notes)
    features, usable = encode(stored, frame, notes)
    places = []
    for table in frame.tables:
        lines = np.concatenate([table.lines, table.skipped_lines])
        places.append(lines.argsort(kind="stable") < len(table.lines))
    is_example = np.concatenate(places)
    is_blank = np.concatenate([(table.cells == "").all(axis=1) for table in frame.tables])
    if (usable & is_blank).any():  # Only a typed file keeps an empty row among its cells.
        features, usable = features[np.flatnonzero(~is_blank[usable])], usable & ~is_blank
    if skipped := int((~is_example).sum()):
        notes.append(f"{frame.path}: {skipped:,} empty rows or totals get no prediction.")
    is_example[is_example.copy()] = usable
    return Inputs(features, is_example)


def read_test(
    path: Path, stored: Encoding, numeric: bool, choices: Columns, notes: list[str]
) -> tuple[Matrix, np.ndarray]:
    """Features and labels. `numeric` says whether the labels are numbers."""
    frame = aligned(path, stored, choices, notes)
    _require(frame, stored["target"])
    outcome = outcome_of(stored, numeric)
    labelled = with_a_target(frame, outcome)
    if outcome.get("alone") and outcome["kind"] == "number":  # A word is no target there.
        labelled = ~np.isnan(columns.numbers(frame, outcome))
    if not labelled.any():
        raise NoTarget(f"{path} has only rows with no target. Check --target.")
    _note_recodings(frame, [*stored["features"], outcome], notes)
    if not labelled.all():
        notes.append(
            f"{path}: left out {(~labelled).sum():,} of {frame.rows:,} rows, with no target."
        )
    frame = frame.only(labelled)
    return encode(stored, frame, notes).inputs, labels_of(frame, outcome)


def outcome_of(stored: Encoding, numeric: bool) -> Feature:
    """How the target is read. Where no feature is stored for it, `numeric` decides."""
    plain = Feature(name=stored["target"], kind="number" if numeric else "category", case="any")
    return stored.get("outcome", plain)


def with_a_target(frame: Frame, outcome: Feature) -> np.ndarray:
    return ~columns.gaps(frame, outcome)[frame.cells(outcome["name"]).codes]


def labels_of(frame: Frame, outcome: Feature) -> np.ndarray:
    """Each row's number, or the name of its class."""
    if not columns.has_levels(outcome):
        return columns.numbers(frame, outcome)
    if outcome.get("alone"):
        return columns.labels_alone(frame, outcome)
    return columns.level_names(frame, outcome).astype(str)[frame.cells(outcome["name"]).codes]


def require_target(path: Path, train: Frame) -> None:
    """What can be checked of a test file before the features are known."""
    frame = read(path.name, path, train.choices, [], [*train.columns, train.target])
    if frame.tables[0].headed:
        _require(frame, train.target)


def encoding_in(description: dict[str, Any]) -> Encoding:
    """A model's own, or else one for a model whose features were numbers already."""
    if "encoding" in description:
        return description["encoding"]
    names = description["features"] or [str(i + 1) for i in range(description["input_shape"][0])]
    features = [Feature(name=name, kind="number") for name in names]
    return Encoding(columns=[*names, ""], target="", decimal=".", na=[], features=features)


def aligned(source: Source, stored: Encoding, choices: Columns, notes: list[str]) -> Frame:
    """The table's rows, in columns with the names that training gave them."""
    features, header = stored["features"], stored["columns"]
    needed = [feature["name"] for feature in features]
    choices = dataclasses.replace(
        choices,
        na=(*choices.na, *stored["na"]),
        target=None,
        first_year=choices.first_year or stored.get("first_year"),
    )
    choices = legacy.choices_of(legacy.version_of(stored), choices)

    def named(table: Table) -> Table:
        if not table.headed:
            layouts = (header, [name for name in header if name != stored["target"]], needed)
            fitting = next((names for names in layouts if len(names) == len(table.names)), None)
            if fitting is None:
                raise ValueError(
                    f"{table.path} has no header and {len(table.names)} columns, where training had"
                    f" {len(header)}. Add a header that names them: {', '.join(needed[:8])}."
                )
            table = dataclasses.replace(table, names=tuple(fitting))
        if lacking := [name for name in needed if fold(name) not in table.index]:
            raise ValueError(f"{table.path} lacks the model's columns {lacking[:8]}. Add them.")
        return table

    name = source.name if isinstance(source, Path) else "The DataFrame"
    tables = list(map(named, read(name, source, choices, notes, needed).tables))
    numeric = [feature["name"] for feature in features if feature["kind"] == "number"]
    numeric += [stored["target"]] if fold(stored["target"]) in tables[0].index else []
    marks = [choices.decimal or table.decimal_mark(numeric, stored["decimal"]) for table in tables]
    if stored.get("outcome", {}).get("alone"):  # No cell says how another is read.
        marks = [choices.decimal or stored["decimal"]] * len(tables)
    declarations = {fold(f["name"]): Declared(na=list(f["na"])) for f in features if "na" in f}
    return Frame(name, tables, choices, marks, needed, stored["target"], declarations)


def _require(frame: Frame, target: str) -> None:
    if not frame.has(target):
        raise NoTarget(f"{frame.path} has no column {target!r} to test on. Use `lead-jax predict`.")


def _note_recodings(frame: Frame, features: Sequence[Feature], notes: list[str]) -> None:
    features = [feature for feature in features if not feature.get("alone")]
    for recoding, rows in recodings.counted([frame], features).items():
        notes.append(f"{frame.path}: {recodings.in_words(recoding, rows)}")
