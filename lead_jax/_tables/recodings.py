"""List every value that is merged, recoded or read as a gap, so that none changes in silence."""

import collections
import json
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lead_jax._pooling.contract import Pool
from lead_jax._tables import columns
from lead_jax._tables.frame import Frame
from lead_jax._tables.policy import Policy
from lead_jax.data import _numbers
from lead_jax.data._cells import Cells, first_year
from lead_jax.data._dataset import Feature, Recoding
from lead_jax.data._spelling import without_point

GAP = "a gap"
_MOST_OF_A_COLUMN, _LONGEST = 20, 80


def counted(
    frames: Sequence[Frame], features: Iterable[Feature], truths_are_levels: bool = False
) -> dict[Recoding, int]:
    """With the rows of each in these frames. It is for their owner, as it shows rare values."""
    found: dict[Recoding, int] = {}
    for feature in features:
        rows = collections.Counter[Recoding]()
        for frame in frames:
            for value, read_as, count, _ in _changes(frame, feature, truths_are_levels):
                rows[Recoding(feature["name"], value[:_LONGEST], read_as)] += count
        common = rows.most_common(_MOST_OF_A_COLUMN)
        found |= dict(sorted(common))
        if rest := rows.total() - sum(count for _, count in common):
            found[Recoding(feature["name"], "", "is shown above for the commoner ones")] = rest
    return found


def pooled(
    frames: Sequence[Frame], features: Sequence[Feature], pool: Pool, policy: Policy
) -> list[Recoding]:
    """Those of all sites, for a result that they share. A rare value leaves only its column."""

    def entries(frame: Frame) -> Iterator[str]:
        for feature in features:
            changes = sorted(_changes(frame, feature, True), key=lambda change: -change[2])
            for place, (value, read_as, count, is_public) in enumerate(changes):
                if place >= _MOST_OF_A_COLUMN or not (is_public or count >= policy.min_cell):
                    value, read_as = "", "the log of its site says"
                yield json.dumps([feature["name"], value[:_LONGEST], read_as], ensure_ascii=False)

    told = pool.names("the values that are recoded", (set(entries(frame)) for frame in frames))
    return [Recoding(*json.loads(entry)) for entry in told]


def in_words(recoding: Recoding, rows: int = 0) -> str:
    column, value, read_as = recoding
    count = f", in {rows:,} {'row' if rows == 1 else 'rows'}" if rows else ""
    return f"In {column!r}, {repr(value) if value else 'a rare value'} is read as {read_as}{count}."


def _changes(
    frame: Frame, feature: Feature, truths_are_levels: bool
) -> Iterator[tuple[str, str, int, bool]]:
    """Each value, how it is read, its rows, and whether it says nothing about any one patient."""
    cells, is_gap = frame.cells(feature["name"]), columns.gaps(frame, feature)
    for value in cells.labels.declared_gaps:
        yield value, f"{GAP}, as the file declares", 0, True
    for word, rows in cells.spellings(is_gap).items():
        if word:  # It is one of a few fixed words, or one that the user has named.
            yield word, GAP, rows, True
    if columns.has_levels(feature):
        names = columns.level_names(frame, feature)
        agreed = feature.get("categories", ())
        for index in np.flatnonzero(~is_gap & (names != cells.words)):
            word, level = cells.words[index], names[index]
            if without_point(word) != without_point(level):
                yield word, repr(level), int(cells.counts[index]), level in agreed
    elif feature["kind"] == "date":
        yield from _dates(frame, feature, cells, cells.rows_with(~is_gap))
    elif feature["kind"] == "boolean" or columns.are_truths(cells):
        levels = feature.get("categories") if truths_are_levels else None
        truths = np.where(np.isnan(cells.truths), cells.numbers, cells.truths)
        for index in np.flatnonzero(~is_gap & ~np.isnan(truths)):
            word, truth = cells.words[index], int(truths[index])
            if without_point(word) != (levels[truth] if levels else str(truth)):
                read_as = repr(levels[truth]) if levels else str(truth)
                yield word, read_as, int(cells.counts[index]), True
    else:
        yield from _signs_and_labels(cells, ~is_gap)


def _dates(
    frame: Frame, feature: Feature, cells: Cells, rows: int
) -> Iterator[tuple[str, str, int, bool]]:
    if not rows:
        return
    order = columns.day_first(frame, feature)
    form = {True: "day/month/year", False: "month/day/year", None: "dates"}[order]
    read_as = "days since 1970"
    if cells.have_short_years():
        read_as += f", with a short year in the hundred from {first_year(frame.choices)}"
    yield form, read_as, rows, True


def _signs_and_labels(cells: Cells, present: np.ndarray) -> Iterator[tuple[str, str, int, bool]]:
    for index in np.flatnonzero(present & (cells.bounds | ~np.isnan(cells.label_codes))):
        yield cells.words[index], f"{cells.quantities[index]:.10g}", int(cells.counts[index]), False
    signs = collections.Counter[str]()
    for word, rows in cells.spellings(cells.signed & ~cells.bounds).items():
        signs[_numbers.currency(word) or next((c for c in "%(~" if c in word), "sign")] += rows
    for sign, rows in signs.items():
        if sign == "(":
            yield "( )", "a minus sign", rows, True
        else:
            yield sign, "no part of the number", rows, True
