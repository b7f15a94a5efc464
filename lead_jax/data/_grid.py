"""A file's cells as text, before any of them is a header or a number."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

UNSAVED_FORMULA = "#FORMULA! "  # It stands before a formula whose value the workbook lacks.


class Labels(NamedTuple):
    """What a typed file says about the values of one column. Its cells hold the labels.

    Attributes:
        codes: The number behind each label.
        are_categories: Most of the column's values have a label, so it is no quantity.
        declared_gaps: The values that the file declares missing. Their cells are empty.
    """

    codes: Mapping[str, float] = {}
    are_categories: bool = False
    declared_gaps: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Grid:
    """The rows, padded with "" to one width."""

    cells: np.ndarray
    lines: np.ndarray  # Each row's number in the file.
    delimiter: str | None = None  # None where the file stores numbers as numbers.
    named: bool = False  # The format says that the first row is the header.
    row_names: tuple[str, ...] = ()  # The columns that it marks as an index.
    labels: Mapping[str, Labels] = dataclasses.field(default_factory=dict)  # By folded name.
    empty_lines: tuple[int, ...] = ()  # Of rows that were taken out because all cells are empty.

    def without_empty_rows(self, is_row: Callable[[int], bool]) -> "Grid":
        """`is_row` tells the line of a row with empty cells from one that only makes space."""
        filled = np.array([any(map(str.strip, row)) for row in self.cells], bool)
        empty_lines = tuple(filter(is_row, self.lines[~filled].tolist()))
        return dataclasses.replace(
            self, cells=self.cells[filled], lines=self.lines[filled], empty_lines=empty_lines
        )
