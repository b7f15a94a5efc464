"""Find columns that tell rows or persons apart, and say nothing about them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lead_jax._pooling.contract import OpenPool
from lead_jax._tables.evidence import FEW_CATEGORIES, words_among
from lead_jax._tables.frame import Frame
from lead_jax.data._dataset import Kind

_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|guid|identifier)([\W_]?(no|nr|num|number))?\.?|id[\W_].*|mrn"
    r"|index|idx|key|no\.?|nr|#|row([\W_]?(no|id|num|number|names?))?|serial.*|unnamed: \d+"
    r"|level_0)|.*[a-z]I[dD]"
)
_PERSON = re.compile(
    r"(?i)(patient|pat|subject|participant|person|respondent|customer|client|user|member|student"
    r"|employee)[\W_]?(id|no|nr|num|number|name|code)?|(first|last|full|sur|given|family)?[\W_]?name"
    r"|(.*[\W_])?((tele)?phone|tel|mobile|fax|ssn|nhs|mrn|e-?mail)([\W_]?(no|nr|num|number))?\.?"
)
_R_ROW_NAMES = re.compile(r"X(\.\d+)?|\.\.\.\d+")
_FEW_PERSONS, _FEW_ROWS = 10, 60


class Tally(NamedTuple):
    """Counts of one site's column. The first four count rows, and the last five are flags."""

    rows: int
    numbers: int
    whole: int
    large: int  # From 1,000.
    distinct: int  # Cells.
    values: int  # Distinct numbers.
    skips: int  # The numbers do not rise by 1 from row to row.
    starts: int  # The first number is 0 or 1.
    first: int  # It is the first column.
    headless: int
    row_names: int  # The file marks it as its index.


class Counts(NamedTuple):
    """The sum and the maximum of all sites' tallies."""

    total: Tally
    most: Tally


def counted(frames: Sequence[Frame], names: Sequence[str], pool: OpenPool) -> dict[str, Counts]:
    local = [np.array([_tally(frame, name) for name in names]) for frame in frames]
    about = "counts of each column's rows and distinct values"
    total, most = (combine(about, local).astype(int) for combine in (pool.sum, pool.max))
    return {name: Counts(Tally(*total[i]), Tally(*most[i])) for i, name in enumerate(names)}


def is_named_as_one(frame: Frame, name: str) -> bool:
    """All that can be said where no count may leave a site."""
    is_named = _IDENTIFIER.fullmatch(name) or _PERSON.fullmatch(name)
    return bool(is_named) and not frame.declared(name).is_meant


def tells_rows_apart(frame: Frame, name: str) -> bool:
    """By one site's rows alone: many values under an identifier's name, or a numbering of the rows.

    A plan names its columns, so nothing that it declares counts here.
    """
    cells = frame.cells(name)
    numbers = cells.numbers[~np.isnan(cells.numbers)]
    if len(cells.counts) <= FEW_CATEGORIES or (numbers % 1).any():
        return False
    if _IDENTIFIER.fullmatch(name) or _PERSON.fullmatch(name):
        return True
    # Measurements that lie this densely would repeat.
    is_distinct = len(numbers) == frame.rows >= _FEW_ROWS
    return is_distinct and bool(np.ptp(numbers) < 12 * frame.rows * min(1, frame.rows / 150))


def is_one(frame: Frame, name: str, kind: Kind | None, counts: Counts) -> bool:
    rules, (total, most) = frame.choices.rules, counts
    if frame.declared(name).is_meant or not rules.identifiers:
        return False
    named, whole = bool(_IDENTIFIER.fullmatch(name)), total.whole == total.numbers
    if rules.personal_identifiers:
        repeats = named and most.distinct > max(FEW_CATEGORIES, most.rows / 20)
        personal = _PERSON.fullmatch(name) and most.distinct > _FEW_PERSONS
        if total.row_names or (kind != "date" and whole and (repeats or personal)):
            return True
    if kind == "category":
        # Sites may hold the same categories, so the sum of their numbers can be far too high.
        many = total.distinct > max(FEW_CATEGORIES, total.rows / 2)
        unique = total.distinct > 0.9 * total.rows
        return (named and unique) or (many and (unique or most.distinct > FEW_CATEGORIES))
    if kind != "number" or total.whole < total.rows or total.values <= 0.9 * total.rows:
        return False
    counts_rows = total.starts and not total.skips and total.rows >= 10
    return named or bool(total.first and (counts_rows or most.headless * total.large == total.rows))


def _tally(frame: Frame, name: str) -> Tally:
    cells, table = frame.cells(name), frame.tables[0]
    numbers, spelt = cells.numbers, table.find(name)
    is_number, whole = ~np.isnan(numbers), numbers % 1 == 0
    values, is_first = len(np.unique(numbers[is_number])), spelt == table.names[0]
    in_file = frame.file.cells(name)
    in_order = in_file.numbers[in_file.codes] if is_first else [np.nan] * 2
    are_words = words_among(cells).any() or cells.padded().any() or not values
    # R writes its row names with no name, and calls them X when it reads them again.
    from_r = not table.names[0] and bool(_R_ROW_NAMES.fullmatch(name))
    return Tally(
        rows=frame.rows,
        numbers=cells.rows_with(is_number),
        whole=cells.rows_with(whole),
        large=cells.rows_with(numbers >= 1000),
        distinct=len(set(cells.words)) if are_words else values,
        values=values,
        skips=not (np.diff(in_order) == 1).all(),
        starts=in_order[0] in (0, 1),
        first=is_first,
        headless=not table.headed,
        row_names=spelt in table.row_names or (from_r and whole.all() and values == frame.rows),
    )
