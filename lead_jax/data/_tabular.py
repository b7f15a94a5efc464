"""Turn tables into a data set: choose the target, leave out what is no feature, and encode."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lead_jax.data import _encoding
from lead_jax.data._cells import Cells
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Dataset, Encoding, Feature, Kind, Matrix
from lead_jax.data._table import Table, fold, read_table

_LONGEST_NAME = 200


class NoTarget(ValueError):
    """A file has the features, and no labels to test on."""


@dataclasses.dataclass(frozen=True)
class Parsed:
    """Tables whose columns have their roles, without the rows that have no target."""

    tables: list[Table]
    marks: list[str]
    choices: Columns
    target: str
    agent: str | None
    candidates: list[str]

    @property
    def source(self) -> Path:
        return self.tables[0].path if len(self.tables) == 1 else self.tables[0].path.parent

    @functools.cached_property
    def categorical(self) -> set[str]:
        return set(map(self.tables[0].find, self.choices.categorical))

    @functools.cached_property
    def cells_of(self) -> Callable[[str], Cells]:
        return _reader(self.tables, self.marks, self.choices)

    def labels(self, as_text: bool = False) -> np.ndarray:
        return _labels(self.cells_of(self.target), as_text or self.target in self.categorical)[0]

    def without(self, rows: np.ndarray, why: str, notes: list[str]) -> "Parsed":
        if not rows.any():
            return self
        return dataclasses.replace(
            self, tables=_leave_out(self.tables, rows, f"{self.source}: ", why, notes)
        )


def parse(paths: Sequence[Path], choices: Columns, notes: list[str]) -> Parsed:
    tables = [read_table(path, choices, notes) for path in paths]
    target, agent, candidates = _roles(tables[0], choices, notes)
    for table in tables[1:]:
        _require_same_columns(tables[0], table, choices)
    marks = [choices.decimal or table.decimal_mark([*candidates, target]) for table in tables]
    parsed = Parsed(tables, marks, choices, target, agent, candidates)
    unlabelled = _labels(parsed.cells_of(target), target in parsed.categorical)[1]
    return parsed.without(unlabelled, "with no target.", notes)


def survey(parsed: Parsed) -> tuple[dict[str, Kind | None], set[str]]:
    """Each candidate's kind, or None if it is empty, and those that look like identifiers."""
    table, choices, names = parsed.tables[0], parsed.choices, parsed.candidates
    kept = parsed.categorical | set(map(table.find, choices.keep))
    kinds, identifiers = dict[str, Kind | None](), set()
    for name in names:
        cells = parsed.cells_of(name)
        kinds[name] = kind = "category" if name in parsed.categorical else _encoding.kind_of(cells)
        droppable = name not in kept and not choices.version_1 and len(names) > 1
        if cells.missing(among_numbers=False).all():
            kinds[name] = None
        elif droppable and _encoding.is_identifier(cells, kind, name == table.names[0]):
            identifiers.add(name)
    return kinds, identifiers


def without_gaps(parsed: Parsed, kinds: dict[str, Kind], notes: list[str]) -> Parsed:
    if parsed.choices.missing not in ("drop", "refuse"):
        return parsed
    return parsed.without(_gaps(kinds, parsed.cells_of), "with a missing feature.", notes)


def read_tables(paths: Sequence[Path], choices: Columns) -> Dataset:
    """Several files are one table, with columns matched by name, and a site for each."""
    notes: list[str] = []
    parsed = parse(paths, choices, notes)

    def reporter(name: str) -> Callable[[str], None]:
        return lambda text: notes.append(f"{parsed.source}: {name!r} {text}")

    found, identifiers = survey(parsed)
    kinds = {name: kind for name, kind in found.items() if kind and name not in identifiers}
    for name in (name for name in found if name not in kinds):
        why = "looks like an identifier or free text, and is left out. See --keep."
        reporter(name)(why if name in identifiers else "is empty, and left out.")
    if not kinds:
        raise ValueError(f"{parsed.source} has no feature but empty columns and identifiers.")
    parsed = without_gaps(parsed, kinds, notes)
    tables, marks, target, agent = parsed.tables, parsed.marks, parsed.target, parsed.agent
    cells_of, labels = parsed.cells_of, parsed.labels()
    features = [_encoding.describe(cells_of(n), kind, reporter(n)) for n, kind in kinds.items()]
    signed = labels.dtype.kind == "f" and _encoding.report_signs(cells_of(target), reporter(target))

    sites = None
    if len(paths) > 1:
        sites = np.repeat([path.name for path in paths], [len(table.cells) for table in tables])
    elif agent is not None:
        cells = cells_of(agent)
        if (blank := cells.words == "").any():  # A site may well be called NA.
            raise cells.error(blank, "names no agent: the value is missing. Fill it in.")
        sites = _names(cells)
    encoding = Encoding(
        columns=list(tables[0].names),
        target=target,
        decimal=marks[0],
        na=list(choices.na),
        features=features,
    )
    return Dataset(
        _encoding.encode(features, cells_of, []),
        labels,
        feature_names=_encoding.names_of(features),
        sites=sites,
        notes=tuple(notes),
        encoding=encoding,
        is_quantity=signed,
    )


def read_features(path: Path, encoding: Encoding, choices: Columns, notes: list[str]) -> Matrix:
    """A row for each of the file's, encoded as in training."""
    table, choices = _aligned(path, encoding, choices, notes)
    return _encode(table, encoding, choices, notes)


def read_test(
    path: Path, train: Dataset, choices: Columns, notes: list[str]
) -> tuple[Matrix, np.ndarray]:
    assert train.encoding is not None
    table, choices = _aligned(path, train.encoding, choices, notes)
    target, as_text = train.encoding["target"], train.labels.dtype.kind == "U"
    if fold(target) not in table.index:
        raise NoTarget(f"{path} has no column {target!r} to test on. Use `lead-jax predict`.")
    marks = [choices.decimal or table.decimal_mark([target], train.encoding["decimal"])]
    cells = Cells(target, [table], marks, choices)
    labels, unlabelled = _labels(cells, as_text)
    if labels.dtype.kind == "U" and not as_text:
        raise _encoding.not_a_number(cells, np.isnan(cells.numbers) & ~cells.missing(True))
    (table,) = _leave_out([table], unlabelled, f"{path}: ", "with no target.", notes)
    return _encode(table, train.encoding, choices, notes), labels[~unlabelled]


def numeric_encoding(names: Sequence[str]) -> Encoding:
    """For a model whose features were numbers already."""
    features = [Feature(name=name, kind="number") for name in names]
    return Encoding(columns=[*names, ""], target="", decimal=".", na=[], features=features)


def _reader(
    tables: Sequence[Table], marks: Sequence[str], choices: Columns
) -> Callable[[str], Cells]:
    return functools.cache(lambda name: Cells(name, tables, marks, choices))


def _roles(table: Table, choices: Columns, notes: list[str]) -> tuple[str, str | None, list[str]]:
    agent = None if choices.agent is None else table.find(choices.agent)
    spare = {"", agent, *map(table.find, choices.ignore)}
    free = [name for name in table.names if name not in spare]
    if len(free) < 2:
        raise ValueError(f"{table.path} needs a target column and at least one of features.")
    if choices.target is None:
        target = free[-1]
        notes.append(f"{table.path}: predicting the last column, {target!r}. See --target.")
    elif table.headed or fold(choices.target) in table.index:
        target = table.find(choices.target)
    else:
        holding = [n for n in free if fold(table.column(n)[0]) == fold(choices.target)]
        if len(holding) != 1:
            raise ValueError(
                f"{table.path} has no header, so no column is called {choices.target!r}. Give"
                f" --target a number from 1 to {len(table.names)}, or add --header yes."
            )
        target = holding[0]
        notes.append(f"{table.path}: predicting column {target}, which holds {choices.target!r}.")
    return target, agent, [name for name in free if name != target]


def _require_same_columns(first: Table, other: Table, choices: Columns) -> None:
    if differing := sorted((first.index.keys() ^ other.index) - set(map(fold, choices.ignore))):
        raise ValueError(
            f"{other.path} and {first.path} differ in their columns {differing[:5]}. Give every"
            " file the same columns, or leave those out with --ignore."
        )
    if choices.target is None and fold(first.names[-1]) != fold(other.names[-1]):
        raise ValueError(f"{other.path} and {first.path} end in other columns. Add --target.")


def _labels(cells: Cells, as_text: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's label, and whether it has none."""
    numeric = not as_text and _encoding.kind_of(cells, is_target=True) == "number"
    missing = cells.missing(among_numbers=numeric)
    return cells.numbers[cells.codes] if numeric else _names(cells, missing), missing[cells.codes]


def _names(cells: Cells, skipped: np.ndarray | None = None) -> np.ndarray:
    spellings: dict[str, str] = {}
    for index, word in enumerate(cells.words):
        first = spellings.setdefault(word.casefold(), word)
        if (first != word or len(word) > _LONGEST_NAME) and not (
            skipped is not None and skipped[index]
        ):
            problem = f"is {first!r} above" if first != word else "is too long for a name"
            raise cells.error(np.arange(len(cells.words)) == index, f"{problem}. Correct it.")
    return cells.words.astype(str)[cells.codes]


def _leave_out(
    tables: Sequence[Table], rows: np.ndarray, source: str, why: str, notes: list[str]
) -> list[Table]:
    if not rows.any():
        return list(tables)
    notes.append(f"{source}left out {rows.sum():,} of {len(rows):,} rows, {why} See --na.")
    parts = np.split(rows, np.cumsum([len(table.cells) for table in tables])[:-1])
    for table, part in zip(tables, parts, strict=True):
        if part.all():
            raise NoTarget(f"{table.path} has only rows {why} Check --target and --missing.")
    return [table.rows(~part) for table, part in zip(tables, parts, strict=True)]


def _gaps(kinds: dict[str, Kind], cells_of: Callable[[str], Cells]) -> np.ndarray:
    rows = []
    for name, kind in kinds.items():
        cells = cells_of(name)
        missing = cells.missing(among_numbers=kind != "category")
        if missing.any() and cells.choices.missing == "refuse":
            raise cells.error(missing, "means that the value is missing. Fill it in.")
        rows.append(missing[cells.codes])
    return np.any(rows, axis=0)


def _aligned(
    path: Path, encoding: Encoding, choices: Columns, notes: list[str]
) -> tuple[Table, Columns]:
    """A later file's table, whose columns have the names that training gave them."""
    needed, columns = [feature["name"] for feature in encoding["features"]], encoding["columns"]
    choices = dataclasses.replace(choices, na=(*choices.na, *encoding["na"]), target=None)
    table = read_table(path, choices, notes, needed)
    if not table.headed:
        layouts = (columns, [name for name in columns if name != encoding["target"]], needed)
        fitting = next((names for names in layouts if len(names) == len(table.names)), None)
        if fitting is None:
            raise ValueError(
                f"{path} has no header and {len(table.names)} columns, where training had"
                f" {len(columns)}. Add a header that names them: {', '.join(needed[:8])}."
            )
        table = dataclasses.replace(table, names=tuple(fitting))
    if lacking := [name for name in needed if fold(name) not in table.index]:
        raise ValueError(f"{path} lacks the model's columns {lacking[:8]}. Add them.")
    return table, choices


def _encode(table: Table, encoding: Encoding, choices: Columns, notes: list[str]) -> Matrix:
    features = encoding["features"]
    if choices.day_first is not None:
        features = [feature | {"day_first": choices.day_first} for feature in features]
    numeric = [feature["name"] for feature in features if feature["kind"] == "number"]
    mark = choices.decimal or table.decimal_mark(numeric, encoding["decimal"])
    return _encoding.encode(features, _reader([table], [mark], choices), notes)
