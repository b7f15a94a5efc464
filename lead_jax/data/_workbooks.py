"""Excel's workbooks, with each cell as the sheet shows it."""

import functools
import io
import itertools
import re
import struct
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lead_jax._utils import checks
from lead_jax.data import _numbers, _sources
from lead_jax.data._choices import Columns, Rules
from lead_jax.data._dataset import limit_array
from lead_jax.data._grid import UNSAVED_FORMULA, Grid

SUFFIXES = (".xlsx", ".xlsm", ".xls")
_HEADER_ROWS = 20  # A header is looked for among these.
_NO_STORED_VALUE = re.compile(rb"(?:</f>|<f\b[^>]*/>)\s*(?:<v\s*/>|<v></v>|</c>)")


class _Sheet(NamedTuple):
    name: str
    visible: bool
    rows: Iterable[Iterable[tuple[object, str]]]  # Each cell's value, and its number format.
    merged: Iterable[tuple[int, int, int, int]]  # Ranges: top, bottom, left and right, as slices.


def read_sheets(path: Path, suffix: str, choices: Columns) -> dict[str, Grid]:
    """The sheet that `--part` names, or else all that are not hidden."""
    content, read = _sources.read_bytes(path, choices.part), _xls if suffix == ".xls" else _xlsx
    rules = choices.rules
    wanted = None if path.suffix.lower() == ".zip" else choices.part
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles.
            sheets = {sheet.name: sheet for sheet in read(path, content, rules)}
            names = [n for n, sheet in sheets.items() if sheet.visible or not rules.sheets_as_shown]
            names = [checks.choice(f"sheet of {path}:", wanted, sheets)] if wanted else names
            return {name: _grid(path, sheets[name], rules) for name in names or sheets}
    except (LookupError, OSError, SyntaxError, struct.error, zipfile.BadZipFile) as error:
        kind = suffix.removeprefix(".")
        raise ValueError(f"{path} is damaged, or not {kind} ({error}). Save it again.") from None


def _xlsx(path: Path, content: bytes, rules: Rules) -> Iterator[_Sheet]:
    openpyxl = checks.optional_module("openpyxl", "tables")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limit_array(path, [sum(entry.file_size for entry in archive.infolist())], 1)
        merges = lacks_values = False
        for part in map(archive.read, archive.namelist()):
            merges |= b"mergeCell " in part
            lacks_values |= bool(_NO_STORED_VALUE.search(part))
    formulas = _formulas(openpyxl, content) if lacks_values and rules.failed_cells else {}

    def cells_of(sheet: Any) -> Iterator[list[tuple[object, str]]]:
        for i, row in enumerate(sheet.iter_rows(), 1):
            values = [
                None if c.data_type == "e" and not rules.failed_cells else c.value for c in row
            ]
            for j, cell in enumerate(row, 1) if formulas else ():
                if cell.value is None and cell.data_type == "n":  # A formula that gave "" is "str".
                    values[j - 1] = formulas.get((sheet.title, i, j))
            yield [(value, c.number_format or "") for value, c in zip(values, row, strict=True)]

    # The quicker mode, which only reads, does not know of merged cells.
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=not merges, data_only=True)
    for sheet in book.worksheets:
        if not merges:
            sheet.reset_dimensions()  # Some programs state them wrongly.
        ranges = sheet.merged_cells.ranges if merges else ()
        merged = [(r.min_row - 1, r.max_row, r.min_col - 1, r.max_col) for r in ranges]
        yield _Sheet(sheet.title, sheet.sheet_state == "visible", cells_of(sheet), merged)


def _formulas(openpyxl: Any, content: bytes) -> dict[tuple[str, int, int], str]:
    """The text that stands for each formula, by its sheet, row and column."""
    sheets = openpyxl.load_workbook(io.BytesIO(content)).worksheets
    return {
        (sheet.title, cell.row, cell.column): f"{UNSAVED_FORMULA}{cell.value}"
        for sheet in sheets
        for cell in itertools.chain.from_iterable(sheet.iter_rows())
        if cell.data_type == "f"
    }


def _xls(path: Path, content: bytes, rules: Rules) -> Iterator[_Sheet]:
    xlrd = checks.optional_module("xlrd", "tables")
    try:
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, logfile=io.StringIO()
        )
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError) as error:
        raise OSError(error) from None

    def read(cell: Any) -> tuple[object, str]:
        value = cell.value
        if cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value] if rules.failed_cells else None
        elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        elif cell.ctype == xlrd.XL_CELL_DATE:
            value = xlrd.xldate_as_datetime(value, book.datemode)
        return value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str or ""

    for sheet in book.sheets():
        rows = (map(read, row) for row in sheet.get_rows())
        yield _Sheet(sheet.name, not sheet.visibility, rows, sheet.merged_cells)


def _grid(path: Path, sheet: _Sheet, rules: Rules) -> Grid:
    as_shown, padded = rules.sheets_as_shown, rules.padded_formats
    rows = [
        [_text(value, _bare(form, padded) if as_shown else "") for value, form in row]
        for row in sheet.rows
    ]
    width = max((i + 1 for row in rows for i, cell in enumerate(row) if cell), default=0)
    limit_array(path, (len(rows), width), 8)
    cells = np.full((len(rows), width), "", object)
    for line, texts in zip(cells, rows, strict=True):
        line[: len(texts)] = texts[:width]
    for top, bottom, left, right in sorted(sheet.merged, reverse=True) if as_shown else ():
        if top < len(cells) and left < width:
            cells[top:bottom, left] = cells[top, left]
            if right - left > 1 and bottom < min(_HEADER_ROWS, len(cells)):
                _name_group(cells, bottom - 1, slice(left, right))
    for row in range(min(_HEADER_ROWS, len(cells) - 1)):
        if None in (above := cells[row]):  # What else this row of groups holds are columns' names.
            cells[row + 1] = [b or a or "" for a, b in zip(above, cells[row + 1], strict=True)]
            cells[row] = ""
    # A sheet may have formatted rows far below its table.
    last = max((number for number, row in enumerate(rows, 1) if any(row)), default=0)
    return Grid(cells, np.arange(len(cells)) + 1).without_empty_rows(lambda line: line < last)


def _name_group(cells: np.ndarray, row: int, columns: slice) -> None:
    """A merged cell above a row of names is their group. It is replaced by None."""
    group, names = cells[row, columns.start], cells[row + 1, columns]
    above_the_data = itertools.chain.from_iterable(cells[: row + 2])
    if not all(names) or any(cell and _numbers.parse(cell, ".") for cell in above_the_data):
        return
    # "Baseline bmi" and "Follow-up bmi" need their groups. A name that is alone does not.
    line = [name.rpartition("\n")[2] for name in cells[row + 1] if name]
    names[:] = [f"{group}\n{name}" if line.count(name) > 1 else name for name in names]
    cells[row, columns] = None


def _text(value: object, form: str) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if "%" in form:
        return f"{100 * value:.14g}%"
    padded = form == "0" * len(form)  # As codes are shown: 0117.
    return str(value) if value % 1 else str(int(value)).zfill(len(form) * padded)


@functools.cache
def _bare(form: str, padded: bool) -> str:
    """A format with a dot for each piece of mere text, in which a percent sign scales nothing.

    Text stands in quotes or after a backslash. The sign after _ or * only gives a width or a fill.
    """
    return re.sub(r'"[^"]*"|[\\_*].' if padded else r'"[^"]*"|\\.', ".", form)
