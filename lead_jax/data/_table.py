"""Find a grid's header, and give its columns names."""

import collections
import dataclasses
import functools
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from lead_jax._utils import checks
from lead_jax.data import _columnar, _numbers, _sources, _workbooks
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import HELD_OUT
from lead_jax.data._delimited import read_delimited
from lead_jax.data._grid import Grid, Labels
from lead_jax.data._spelling import fold, tidy
from lead_jax.data._totals import totals_in

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "?", "-"})
_SAMPLE_ROWS = 200


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells of text under names. With no header, the columns are called 1, 2, 3 and so on."""

    path: Path
    names: tuple[str, ...]
    cells: np.ndarray
    lines: np.ndarray
    delimiter: str | None
    headed: bool
    sheet: str | None = None  # Where a file gives several tables.
    row_names: tuple[str, ...] = ()  # The columns that the file marks as its index.
    labels: Mapping[str, Labels] = dataclasses.field(default_factory=dict)  # By folded name.
    skipped_lines: tuple[int, ...] = ()  # Of rows below the header that hold no example.

    @functools.cached_property
    def index(self) -> dict[str, int]:
        return {fold(name): column for column, name in enumerate(self.names) if name}

    def find(self, name: str) -> str:
        """The table's own spelling of a name that the user gave."""
        if fold(name) not in self.index:
            checks.choice(f"column of {self.path}:", name, filter(None, self.names))
        return self.names[self.index[fold(name)]]

    def column(self, name: str) -> np.ndarray:
        return self.cells[:, self.index[fold(name)]]

    def place(self, row: int, name: str) -> str:
        sheet = f", sheet {self.sheet!r}" if self.sheet else ""
        return f"{self.path}{sheet}, row {self.lines[row]}, column {name!r}"

    def rows(self, kept: np.ndarray) -> "Table":
        return dataclasses.replace(self, cells=self.cells[kept], lines=self.lines[kept])

    def decimal_mark(self, names: Iterable[str], otherwise: str | None = None) -> str:
        if self.delimiter is None:
            return "."

        def marked() -> Iterator[tuple[str, str]]:
            for name in names:
                if "." in (joined := "".join(cells := self.column(name))) or "," in joined:
                    yield from ((self.place(row, name), cell) for row, cell in enumerate(cells))

        try:
            return _numbers.decimal_mark(marked(), point_is_likely=self.delimiter != ";")
        except ValueError:
            if otherwise is None:
                raise
            return otherwise


def read_dataframe(frame: pd.DataFrame, name: str, choices: Columns, notes: list[str]) -> Table:
    """Messages call it by `name`, and count its rows from 1."""
    return _table(Path(name), _columnar.read_dataframe(frame, name, choices), choices, notes, ())


def read_tables(
    path: Path, choices: Columns, notes: list[str], known: Collection[str] = ()
) -> list[Table]:
    """A file's table, or one for each of a workbook's sheets that have the same columns.

    `known` are names that the header should have, as those of a model's features.
    """
    suffix = ".parquet" if path.is_dir() else _sources.plain_name(path, choices.part).suffix
    if suffix in _workbooks.SUFFIXES:
        return _sheets(path, _workbooks.read_sheets(path, suffix, choices), choices, notes, known)
    if suffix in _columnar.SUFFIXES:
        grid = _columnar.read_columns(path, suffix, choices)
    elif suffix in (".ods", ".numbers", ".xlsb"):
        raise ValueError(f"{path} is a kind of spreadsheet that is not read. Save it as xlsx.")
    else:
        grid = read_delimited(path, choices, notes)
    return [_table(path, grid, choices, notes, known)]


def _sheets(
    path: Path, grids: dict[str, Grid], choices: Columns, notes: list[str], known: Collection[str]
) -> list[Table]:
    largest = max(grids, key=lambda name: grids[name].cells.size)
    main, tables = _table(path, grids[largest], choices, notes, known), []
    for name, grid in grids.items() if choices.rules.sheets_as_shown else ():
        held_out = any(form.search(name.lower()) for form in HELD_OUT) and not choices.all_files
        own_notes: list[str] = []
        try:
            table = main if name == largest else _table(path, grid, choices, own_notes, known)
        except ValueError:  # A sheet of remarks, or an empty one.
            continue
        if table is main or (not held_out and _continues(table, main)):
            tables.append(dataclasses.replace(table, sheet=name))
            notes += own_notes
    if len(tables) > 1:
        read = ", ".join(repr(table.sheet) for table in tables)
        notes.append(f"{path}: read the sheets {read}, which have the same columns. See --part.")
        return tables
    if len(grids) > 1:
        notes.append(f"{path}: read the largest sheet, {largest!r}. See --part.")
    return [main]


def _continues(table: Table, main: Table) -> bool:
    """Whether a sheet has more rows of the main one's kind, and is no copy or extract of it."""
    if not table.headed or table.index.keys() != main.index.keys():
        return False
    own, others = (set(zip(*map(t.column, main.index), strict=True)) for t in (table, main))
    rows_often_repeat = 2 * len(others) < len(main.cells)
    return rows_often_repeat or 2 * len(own & others) < len(own)


def _table(
    path: Path, grid: Grid, choices: Columns, notes: list[str], known: Collection[str]
) -> Table:
    top = [[tidy(cell) for cell in row] for row in grid.cells[:_SAMPLE_ROWS]]
    if max((sum(map(bool, row)) for row in top), default=0) < (1 if known or grid.named else 2):
        raise ValueError(
            f"{path} needs a header and rows of at least two columns, separated by commas,"
            " semicolons, tabs or spaces. See --delimiter."
        )
    first, headed = (0, True) if grid.named else _first_row(top, choices, known)
    if first:
        skipped = ", ".join(map(str, grid.lines[:first]))
        notes.append(f"{path}: skipped row {skipped}, above the table.")
    if headed:
        names = _names(path, top[first:], notes)
    else:
        names = [str(column + 1) for column in range(max(map(_width, top[first:])))]
        notes.append(f"{path}: no header, so the columns are 1 to {len(names)}. See --header.")
    body = slice(first + headed, None)
    _check_body(path, grid, body, len(names))
    cells, lines = grid.cells[body, : len(names)], grid.lines[body]
    start = grid.lines[first] if first or headed else 0
    skipped_lines = [line for line in grid.empty_lines if line > start]
    table = Table(
        path,
        tuple(names),
        cells,
        lines,
        grid.delimiter,
        headed,
        row_names=grid.row_names,
        labels=grid.labels,
    )
    for find, what in ((_repeated_headers, "the header again"), (_totals, "totals")):
        if choices.rules.skips_totals and (rows := find(table)).any():
            skipped = ", ".join(map(str, table.lines[rows][:8])) + ", ..." * int(rows.sum() > 8)
            notes.append(f"{path}: skipped row {skipped}, with {what}.")
            skipped_lines += table.lines[rows].tolist()
            table = table.rows(~rows)
    return dataclasses.replace(table, skipped_lines=tuple(skipped_lines))


def _repeated_headers(table: Table) -> np.ndarray:
    """Files that were joined end to end bring a header each."""
    names, found = [fold(name) for name in table.names], np.zeros(len(table.cells), bool)
    last = pd.Series(table.cells[:, -1], dtype=object)
    spellings = {spell(name) for name in table.names for spell in (str, str.lower, str.upper)}
    for row in np.flatnonzero(last.isin(spellings - {""})) if table.headed else ():
        cells = [fold(cell.strip('\ufeff"')) for cell in table.cells[row]]
        found[row] = cells == names
        if not found[row] and sorted(cells) == sorted(names) and not any(map(_is_number, cells)):
            raise ValueError(
                f"{table.path}, row {table.lines[row]}: the header again, in another order. Save"
                " the parts as separate files in a folder."
            )
    return found


def _totals(table: Table) -> np.ndarray:
    return totals_in(table.cells, lambda: table.decimal_mark(filter(None, table.names), "."))


def _first_row(top: list[list[str]], choices: Columns, known: Collection[str]) -> tuple[int, bool]:
    """Where the table starts, below any title, and whether that row is a header."""
    names = {fold(name) for name in known if not name.isdecimal()}
    for index, row in enumerate(top if choices.header is not False else []):
        if 2 * len(names & set(map(fold, row))) > len(names):
            return index, True
    filled = [sum(map(bool, row)) for row in top]
    usual = collections.Counter(reversed(filled)).most_common(1)[0][0]
    wide = [i for i, count in enumerate(filled) if count >= min(max(2, usual - 1), max(filled))]
    below = [top[i] for i in wide[1:]]
    numeric = [c for c, cells in enumerate(zip(*below, strict=True)) if _mostly_numbers(cells)]
    numbers = next((i for i in wide if any(_is_number(top[i][c]) for c in numeric)), len(top))

    target = fold(choices.target or "")
    named = [i for i in wide if i <= numbers and target and target in map(fold, top[i])]
    # A title can be as wide as the table. The header is the last row of words above the numbers.
    worded = [i for i in wide if i < numbers and any(_is_word(top[i][c]) for c in numeric)]
    first = (named + worded[-1:] + wide)[0]
    if first not in worded and first in named and worded:  # The target's name is also a value.
        first = worded[-1]
    headed = choices.header
    if headed is None:
        rest = [top[i] for i in wide if i > first]
        headed = _is_header(top[first], rest, numeric, target)
    if headed:
        return first, True
    # A first row with gaps is data, and a title has no number.
    return next((i for i in range(first) if _fits(top[i], numeric, usual)), first), False


def _is_header(row: list[str], rest: list[list[str]], numeric: list[int], target: str) -> bool:
    cells = [cell for cell in row if cell]
    counting = [[str(start + i) for i in range(len(cells))] for start in (0, 1)]
    if any(_is_word(row[c]) for c in numeric):
        return True
    if not rest:
        return not any(map(_is_number, cells))
    if cells == counting[0] or (cells == counting[1] and target in cells):  # As pandas writes.
        return row not in rest
    columns = [(cell, [other[c] for other in rest]) for c, cell in enumerate(row) if cell]
    words = [(cell, values) for cell, values in columns if not _mostly_numbers(values)]
    if not numeric:
        return 2 * sum(cell in values for cell, values in words) <= len(words) - 1
    # Numbers can be names, such as years. Then the target's name shows it, being no value.
    is_position = target.isdecimal() and int(target) <= len(row)
    if not is_position and any(fold(c) == target and c not in values for c, values in columns):
        return True
    return bool(words) and all(c not in v and 4 * len(set(v)) <= len(v) for c, v in words)


def _fits(row: list[str], numeric: list[int], usual: int) -> bool:
    numbers = sum(_is_number(row[c]) for c in numeric)
    return numbers > 0 and _width(row) >= usual and not any(_is_word(row[c]) for c in numeric)


def _is_number(cell: str) -> bool:
    return any(_numbers.parse_signed(cell, mark) is not None for mark in ".,")


def _is_word(cell: str) -> bool:
    return cell.casefold() not in MISSING and not _is_number(cell)


def _mostly_numbers(cells: Iterable[str]) -> bool:
    present = [cell for cell in list(cells)[:30] if cell.casefold() not in MISSING]
    words = [cell for cell in present if not _is_number(cell)]
    return 2 * len(words) < len(present) and len(set(words)) == len(words)


def _width(row: list[str]) -> int:
    return max((column + 1 for column, cell in enumerate(row) if cell), default=0)


def _names(path: Path, top: list[list[str]], notes: list[str]) -> list[str]:
    names, body = top[0][: _width(top[0])], top[1:]
    longer = sum(_width(row) == len(names) + 1 for row in body)
    if len(body) > 1 and longer > 0.8 * len(body) and len({row[0] for row in body}) == len(body):
        names = ["", *names]  # R leaves the column of row names out of the header.
    seen: dict[str, int] = {}
    for column, name in enumerate(names):
        if not name:
            notes.append(f"{path}: skipped column {column + 1}, which has no name.")
        elif seen.setdefault(fold(name), column) != column:
            raise ValueError(
                f"{path}: columns {seen[fold(name)] + 1} and {column + 1} are both called"
                f" {name!r}. Rename one, or add --header no if this row is data."
            )
    return names


def _check_body(path: Path, grid: Grid, body: slice, width: int) -> None:
    if not len(grid.cells[body]):
        raise ValueError(f"{path} has a header in row {grid.lines[-1]}, and no data below it.")
    for row, column in np.argwhere(grid.cells[body, width:] != ""):
        if grid.cells[body][row, width + column].strip():
            raise ValueError(
                f"{path}, row {grid.lines[body][row]}, column {width + column + 1}: the row has"
                f" more cells than the header. Put quotes round any cell with {grid.delimiter!r}."
            )
