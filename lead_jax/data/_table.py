"""CSV and TSV files, as people really save them."""

import array
import collections
import csv
import dataclasses
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lead_jax import _checks
from lead_jax.data import _numbers
from lead_jax.data._dataset import Dataset, read_text

Row = tuple[int, list[str]]

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "?", "-"}


@dataclasses.dataclass(frozen=True)
class Columns:
    """The user's choices. Names match in any letter case."""

    target: str | None = None
    agent: str | None = None
    ignore: tuple[str, ...] = ()
    decimal: str | None = None


def fold(name: str) -> str:
    return _tidy(name).casefold()


def read_table(path: Path, choices: Columns) -> Dataset:
    text = read_text(path)
    delimiter = delimiter_of(path, text)
    start, names, notes = _header(path, rows(path, text, delimiter), choices.target)

    def body() -> Iterator[Row]:
        for line, cells in rows(path, text, delimiter):
            if line <= start:
                continue
            if any(cell.strip() for cell in cells[len(names) :]):
                raise ValueError(
                    f"{path}, row {line}, column {len(names) + 1}: the row has more cells than the"
                    f" header. Put quotes round any cell that holds {delimiter!r}."
                )
            yield line, cells + [""] * (len(names) - len(cells))

    def place(line: int, column: int) -> str:
        return f"{path}, row {line}, column {names[column]!r}"

    target, agent, features = _roles(path, names, choices, notes)
    numeric = ((place(n, c), cells[c]) for n, cells in body() for c in [*features, target])
    mark = choices.decimal or _numbers.decimal_mark(numeric, point_is_likely=delimiter != ";")

    values, lines, labels, sites = array.array("d"), [], [], []
    for line, cells in body():
        numbers: list = _numbers.parse_row([cells[column] for column in features], mark)
        if None in numbers:
            column = features[numbers.index(None)]
            raise _bad_cell(place(line, column), cells[column], mark)
        if fold(cells[target]) in _MISSING:
            raise _bad_cell(place(line, target), "", mark)
        if agent is not None and not fold(cells[agent]):  # A site may well be called NA.
            raise _bad_cell(place(line, agent), "", mark)
        values.extend(numbers)
        lines.append(line)
        labels.append(_tidy(cells[target]))
        if agent is not None:
            sites.append(_tidy(cells[agent]))
    if not lines:
        raise ValueError(f"{path} has a header in row {start}, and no data below it.")

    def text_column(cells: list[str], column: int) -> np.ndarray:
        spellings: dict[str, str] = {}
        for line, cell in zip(lines, cells, strict=True):
            if (first := spellings.setdefault(cell.casefold(), cell)) != cell or len(cell) > 200:
                problem = "is too long for a name" if len(cell) > 200 else f"is {first!r} above"
                raise ValueError(f"{place(line, column)}: {cell[:60]!r} {problem}. Correct it.")
        return np.array(cells)

    parsed = [_numbers.parse(label, mark) for label in labels]
    if 0 < parsed.count(None) <= len(parsed) // 10:  # A slip in a column of numbers.
        raise _bad_cell(place(lines[parsed.index(None)], target), labels[parsed.index(None)], mark)
    return Dataset(
        np.frombuffer(values).reshape(len(lines), len(features)),
        text_column(labels, target) if None in parsed else np.array(parsed),
        feature_names=tuple(names[column] for column in features),
        sites=None if agent is None else text_column(sites, agent),
        notes=tuple(notes),
    )


def rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, each with the number of its first line."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, row {line}: {error}. Look for an unclosed quote.") from None


def delimiter_of(path: Path, text: str) -> str:
    if hint := re.match(r'"?sep=(.)"?\n', text):
        return hint[1]
    # The comma comes last, since it may be a decimal mark among the others.
    for delimiter in "\t;|":
        sample = [len(cells) > 1 for _, cells in itertools.islice(rows(path, text, delimiter), 50)]
        if 2 * sum(sample) > len(sample):
            return delimiter
    return ","


def _header(path: Path, table: Iterator[Row], target: str | None) -> tuple[int, list[str], list]:
    top = list(itertools.islice(table, 200))
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in top]
    usual = collections.Counter(reversed(filled)).most_common(1)[0][0] if top else 0
    if max(filled, default=0) < 2:
        raise ValueError(
            f"{path} needs a header and rows of at least two columns, separated by commas,"
            " semicolons or tabs."
        )
    wide = [i for i, count in enumerate(filled) if count >= max(2, usual - 1)]
    named = [i for i in wide if target and fold(target) in map(fold, top[i][1])]
    # A title can be as wide as the table. The header is the last row before the numbers.
    numbers = next((i for i in wide if _holds_numbers(top[i][1])), len(top))
    above = [i for i in wide if i < numbers][-1:] if numbers < len(top) else wide[:1]
    index = next(iter([i for i in named if i <= numbers] + above), None)
    if index is None:
        raise ValueError(
            f"{path}, row {top[numbers][0]}: expected the columns' names, and found numbers."
            " Add a header row, or name the target column with --target."
        )
    line, cells = top[index]
    names = [_tidy(cell) for cell in cells]
    while not names[-1]:
        names.pop()
    skipped = ", ".join(str(n) for n, _ in top[:index])
    return line, names, [f"{path}: skipped row {skipped}, above the header."] if skipped else []


def _holds_numbers(cells: list[str]) -> bool:
    return any(_numbers.parse(cell, mark) is not None for cell in cells for mark in ".,")


def _roles(
    path: Path, names: list[str], choices: Columns, notes: list[str]
) -> tuple[int, int | None, list[int]]:
    index: dict[str, int] = {}
    for column, name in enumerate(names):
        if not name:
            notes.append(f"{path}: skipped column {column + 1}, which has no name.")
        elif index.setdefault(fold(name), column) != column:
            raise ValueError(
                f"{path}: columns {index[fold(name)] + 1} and {column + 1} are both called"
                f" {name!r}. Rename one."
            )

    def find(name: str) -> int:
        if fold(name) not in index:
            _checks.choice(f"column of {path}:", name, filter(None, names))
        return index[fold(name)]

    agent = None if choices.agent is None else find(choices.agent)
    spare = {agent, *map(find, choices.ignore)}
    free = [column for column in index.values() if column not in spare]
    if len(free) < 2:
        raise ValueError(f"{path} needs a target column and at least one column of features.")
    target = free[-1] if choices.target is None else find(choices.target)
    if choices.target is None:
        notes.append(f"{path}: predicting the last column, {names[target]!r}. See --target.")
    return target, agent, [column for column in free if column != target]


def _bad_cell(place: str, cell: str, mark: str) -> ValueError:
    if fold(cell) in _MISSING:
        return ValueError(f"{place}: the value is missing. Fill it in, or delete the row.")
    return ValueError(
        f"{place}: {cell[:60]!r} is not a number (the decimal mark is {mark!r}). Correct it, or"
        " leave the column out with --ignore."
    )


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())
