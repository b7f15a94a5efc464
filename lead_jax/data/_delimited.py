"""CSV and its like: text with a delimiter between the cells."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from lead_jax.data import _sources
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import limit_table
from lead_jax.data._grid import Grid

_SPACES = " "  # As a delimiter, any run of spaces and tabs.
_SAMPLE_LINES = 50
# No Western word has four such letters in a row. Russian or Greek read as Western does.
_GARBLED = re.compile("[¡-ÿ\ufffd]{4,20}")


def read_delimited(path: Path, choices: Columns, notes: list[str]) -> Grid:
    text = _sources.read_text(path, choices.part, encoding=choices.encoding)
    unchecked = text.isascii() or choices.encoding or not choices.rules.refuses_doubts
    if not unchecked and (garbled := _GARBLED.search(text)):
        raise ValueError(
            f"{path} has text that reads as {garbled[0]!r}. Save it in UTF-8, or name its encoding,"
            " as in --encoding cp1251."
        )
    return split(path, text, choices.delimiter or delimiter_of(text), choices.quotes, notes)


def split(path: Path, text: str, delimiter: str, quotes: str | None, notes: list[str]) -> Grid:
    if quotes == "ignore":
        return _parse(path, text.replace('"', ""), delimiter)
    try:
        grid = _parse(path, text, delimiter)
        if quotes == "strict" or not _swallows_rows(grid, text):
            return grid
    except pd.errors.ParserError:
        pass
    lines = text.split("\n")
    unpaired = [index for index, line in enumerate(lines) if line.count('"') % 2]
    for index in unpaired:
        lines[index] = lines[index].replace('"', "")
    place = f"{path}, row {unpaired[0] + 1}" if unpaired else str(path)
    if unpaired and quotes is None:
        grid = _parse(path, "\n".join(lines), delimiter)
        widths = _widths(grid.cells)
        if (widths[np.isin(grid.lines - 1, unpaired)] == np.median(widths)).all():
            notes.append(f"{place}: dropped a stray quote, to keep the rows below. See --quotes.")
            return grid
    raise ValueError(
        f"{place}: a quote opens and swallows the rows below. Remove it, or add --quotes ignore."
        " If a cell really has those lines, add --quotes strict."
    )


def delimiter_of(text: str) -> str:
    if hint := re.match(r'"?sep=(.)"?\n', text):
        return hint[1]
    unquoted = re.sub(r'"[^"\n]*"', "x", text[: 2**22])
    sample = [line for line in unquoted.split("\n") if line.strip()][:_SAMPLE_LINES]

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) > len(sample)

    if usual(r"^[-+\d.eE?]+ +[-+\d.eE?]+ +[-+\d.eE?]+\s") and not usual("[,;|]"):
        return _SPACES  # Columns lined up by spaces may have a tab among them.
    # The comma comes late, since it may be a decimal mark among the others.
    found = next((mark for mark in "\t;|," if usual(re.escape(mark))), None)
    return found or (_SPACES if usual(r"\S\s+\S") else ",")


def _parse(path: Path, text: str, delimiter: str) -> Grid:
    spaced = delimiter == _SPACES
    # A quoted line break spreads a row over lines, so count without them.
    rows = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace("\n", " "), text).split("\n")
    width = max(len(row.split()) if spaced else row.count(delimiter) + 1 for row in rows) or 1
    width = min(width, _widest_row(text, delimiter)) if '"' in text else width
    limit_table(path, len(rows), width, 8)
    del rows
    frame = pd.read_csv(
        io.StringIO(text + "\n"),
        sep=r"\s+" if spaced else delimiter,
        header=None,
        names=range(width),
        index_col=False,
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=not spaced,
    )
    cells, spans = frame.to_numpy(), np.ones(len(frame), int)
    if len(cells) <= text.count("\n"):
        spans += np.array(["".join(row).count("\n") for row in cells], int)
    lines = text.rstrip("\n").split("\n")

    def is_row(line: int) -> bool:
        """A blank line is a row only in a table of one column, which has no delimiter to show."""
        return line <= len(lines) and (width == 1 or bool(lines[line - 1].strip(" ")))

    return Grid(cells, np.cumsum(spans) - spans + 1, delimiter).without_empty_rows(is_row)


def _widest_row(text: str, delimiter: str) -> int:
    """pandas must be told the width of a ragged file, and quotes hide it from a plain count."""
    text = text.replace("\t", " ") if delimiter == _SPACES else text
    try:
        rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return max(map(len, rows)) or 1
    except csv.Error as error:
        raise pd.errors.ParserError(error) from None


def _swallows_rows(grid: Grid, text: str) -> bool:
    """Whether a quoted cell has, for each of its line breaks, as many delimiters as a row."""
    if '"' not in text or not len(grid.cells):
        return False
    gaps = max(1, np.median(_widths(grid.cells[:1000])) - 1)
    broken = (cell for row in grid.cells if "\n" in "".join(row) for cell in row if "\n" in cell)
    return any(cell.count(grid.delimiter) >= gaps * cell.count("\n") for cell in broken)


def _widths(cells: np.ndarray) -> np.ndarray:
    return ((cells != "") * np.arange(1, cells.shape[1] + 1)).max(axis=1)
