"""One site's rows of a table, read from a file or a DataFrame. Reading needs no pool."""

import dataclasses
import functools
import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from lead_jax._tables.declarations import Declared, Remedies
from lead_jax.data._cells import Cells
from lead_jax.data._choices import Columns
from lead_jax.data._spelling import fold
from lead_jax.data._table import Table, read_dataframe, read_tables

Source: TypeAlias = Path | pd.DataFrame
_LONGEST_NAME = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """The rows of a site, or of what stands for one in `run`: a file, a sheet or an agent's rows.

    Attributes:
        marks: Each table's decimal mark.
        columns: Those that are in use, without the `target`.
        declarations: A plan's, by folded name. The flags' are in `choices`.
        origin: The frame that this one was cut from.
    """

    name: str
    tables: Sequence[Table]
    choices: Columns
    marks: Sequence[str] = ()
    columns: Sequence[str] = ()
    target: str = ""
    declarations: Mapping[str, Declared] = dataclasses.field(default_factory=dict)
    remedies: Remedies = dataclasses.field(default_factory=Remedies)
    origin: "Frame | None" = None

    @property
    def rows(self) -> int:
        return sum(len(table.cells) for table in self.tables)

    @property
    def path(self) -> Path:
        return self.tables[0].path

    @property
    def file(self) -> "Frame":
        """All the rows that were read with these. They show how the file writes its cells."""
        return self.origin if self.origin and self.choices.rules.shares_apart else self

    def has(self, name: str) -> bool:
        return fold(name) in self.tables[0].index

    def declared(self, name: str) -> Declared:
        if (key := fold(name)) in self.declarations:
            return self.declarations[key]
        is_category = key in map(fold, self.choices.categorical)
        is_kept = key in map(fold, self.choices.keep)
        return Declared(type="category" if is_category else None, keep=is_kept)

    @functools.cached_property
    def _cells(self) -> dict[str, Cells]:
        return {}

    def cells(self, name: str) -> Cells:
        if (key := fold(name)) not in self._cells:
            gaps = (*self.choices.na, *self.declared(name).gaps)
            choices = dataclasses.replace(self.choices, na=gaps)
            self._cells[key] = Cells(
                name, self.tables, self.marks, choices, self.remedies.gap(name)
            )
        return self._cells[key]

    def using(self, columns: Sequence[str], target: str = "") -> "Frame":
        """With the decimal mark that these columns show. The others may hold anything."""
        shown = [name for name in (*columns, target) if self.has(name)]
        shown = [] if self.choices.private and self.choices.rules.cells_alone else shown
        marks = [self.choices.decimal or table.decimal_mark(shown) for table in self.tables]
        return dataclasses.replace(self, marks=marks, columns=columns, target=target)

    def only(self, kept: np.ndarray) -> "Frame":
        if kept.all():
            return self
        parts = np.split(kept, np.cumsum([len(table.cells) for table in self.tables])[:-1])
        tables = [table.rows(part) for table, part in zip(self.tables, parts, strict=True)]
        return dataclasses.replace(self, tables=tables, origin=self.origin or self)

    def with_constant(self, name: str, word: str) -> "Frame":
        """With one more column, which holds this word in every row."""

        def widened(table: Table) -> Table:
            cells = np.column_stack([table.cells, np.full(len(table.cells), word, object)])
            return dataclasses.replace(table, names=(*table.names, name), cells=cells)

        return dataclasses.replace(self, tables=list(map(widened, self.tables)))

    def digest(self, columns: Sequence[str], separator: str = "") -> str:
        """Of these columns' cells as they are written. `separator` stands between the columns."""
        hashed = hashlib.sha256()
        texts = ("\0".join(table.column(name)) for table in self.tables for name in columns if name)
        for index, text in enumerate(texts):
            hashed.update((separator + text if index else text).encode(errors="replace"))
        return hashed.hexdigest()[:16]


def read(
    name: str, source: Source, choices: Columns, notes: list[str], known: Collection[str] = ()
) -> Frame:
    """A frame with no column in use yet. `known` are names that help to find the header."""
    if isinstance(source, pd.DataFrame):
        return Frame(name, [read_dataframe(source, name, choices, notes)], choices)
    return Frame(name, read_tables(source, choices, notes, known), choices)


def read_for_training(
    name: str, paths: Sequence[Path], choices: Columns, notes: list[str]
) -> Frame:
    """A frame with a target. All its other columns may become features."""
    tables = [table for path in paths for table in read_tables(path, choices, notes)]
    target, columns = _roles(tables[0], choices, notes)
    for table in tables:
        for column in (*columns, target):
            table.find(column)
    return Frame(name, tables, choices).using(columns, target)


def read_for_a_simulation(paths: Sequence[Path], choices: Columns, notes: list[str]) -> list[Frame]:
    """A frame for each file. Of a single file, for each agent in its column or for each sheet."""
    if not choices.rules.shares_apart:
        return [read_for_training("", paths, choices, notes)]
    file_notes: list[str] = []
    frames = [read_for_training(path.name, [path], choices, file_notes) for path in paths]
    about_the_target = [note for note in file_notes if "See --target" in note]
    notes += [note for note in file_notes if note not in about_the_target[1:]]
    require_named(frames, choices.ignore)
    return divided(frames[0], [frames[0].target]) if len(frames) == 1 else frames


def require_named(frames: Sequence[Frame], columns: Iterable[str]) -> None:
    """A flag's column must be in some frame, or else it is a slip."""
    for name in columns:
        if not any(frame.has(name) for frame in frames):
            frames[0].tables[0].find(name)


def divided(frame: Frame, outcomes: Sequence[str]) -> list[Frame]:
    """A frame for each agent or sheet of one file."""
    if (agents := agents_of(frame, outcomes)) is None:
        return [frame]
    codes, names = pd.factorize(agents)
    return [dataclasses.replace(frame.only(codes == i), name=str(n)) for i, n in enumerate(names)]


def agents_of(frame: Frame, outcomes: Sequence[str]) -> np.ndarray | None:
    """Each row's agent, where a frame holds the rows of several."""
    sizes = [len(table.cells) for table in frame.tables]
    if len({table.path for table in frame.tables}) > 1:
        return np.repeat([table.path.name for table in frame.tables], sizes)
    if frame.choices.agent is None:
        return np.repeat([str(t.sheet) for t in frame.tables], sizes) if len(sizes) > 1 else None
    column = frame.tables[0].find(frame.choices.agent)
    cells = frame.cells(column)
    # A footnote has neither agent nor outcome. It is dropped later, with the first agent's gaps.
    footnotes = (cells.words == "")[cells.codes]  # Only a blank, as a site may well be called NA.
    for outcome in map(frame.cells, outcomes):
        footnotes &= outcome.missing(among_numbers=True)[outcome.codes]
    if not footnotes.all():
        cells = frame.only(~footnotes).cells(column)
    if cells.rows_with(cells.words == ""):
        raise cells.error(cells.words == "", "names no agent: the value is missing.", "Fill it in.")
    names = _names_in(cells)
    agents = np.full(frame.rows, names[0], names.dtype)
    agents[~footnotes] = names
    return agents


def _names_in(cells: Cells) -> np.ndarray:
    """Each row's cell as the name of an agent, which must have one spelling."""
    spellings: dict[str, str] = {}
    for index, word in enumerate(cells.words):
        first = spellings.setdefault(word.casefold(), word)
        if first != word or len(word) > _LONGEST_NAME:
            problem = f"is {first!r} above." if first != word else "is too long for a name."
            raise cells.error(np.arange(len(cells.words)) == index, problem, "Correct it.")
    return cells.words.astype(str)[cells.codes]


def _roles(table: Table, choices: Columns, notes: list[str]) -> tuple[str, list[str]]:
    """The target, and the columns that may become features."""
    agent = "" if choices.agent is None else table.find(choices.agent)
    unit = "" if choices.unit is None else table.find(choices.unit)
    spare = {"", fold(agent), fold(unit), *map(fold, choices.ignore)}
    free = [name for name in table.names if fold(name) not in spare]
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
    return target, [name for name in free if name != target]
