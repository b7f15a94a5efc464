"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

_SPACES = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def parse(cell: str, mark: str) -> float | None:
    """A finite number written with this decimal mark, or None."""
    text = _SPACES.sub("", cell.strip().replace("\u2212", "-"))
    if not _FORMS[mark].fullmatch(text):
        return None
    value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    return value if math.isfinite(value) else None


def parse_row(cells: list[str], mark: str) -> list[float | None]:
    if mark == "." and "_" not in "".join(cells):
        try:
            values: list = list(map(float, cells))
            if math.isfinite(sum(values)):
                return values
        except ValueError:
            pass
    return [parse(cell, mark) for cell in cells]


def decimal_mark(cells: Iterable[tuple[str, str]], point_is_likely: bool) -> str:
    """The mark of the first cell that reads only one way. Cells come with their places."""
    doubt = None
    for place, cell in cells:
        point, comma = parse(cell, "."), parse(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        if point != comma and not (point_is_likely and "," not in cell):
            doubt = doubt or f"{place}: {cell!r} could be {point:g} or {comma:g}."
    if doubt:
        raise ValueError(f"{doubt} Say which, with --decimal point or --decimal comma.")
    return "."
