"""A column's cells as numbers or as levels, by the feature that the sites have agreed on."""

import numpy as np
import pandas as pd

from lead_jax._tables.frame import Frame
from lead_jax.data._cells import CellError, Cells
from lead_jax.data._dataset import Feature
from lead_jax.data._spelling import level_key, without_point


def has_levels(feature: Feature) -> bool:
    return feature["kind"] in ("category", "hashed")


def typed(frame: Frame, feature: Feature) -> np.ndarray | pd.Categorical:
    """Each row's number or level, as a formula takes it. Levels that are not agreed come last."""
    agreed = [level for level in feature.get("categories", ()) if level]
    if has_levels(feature):
        names = level_names(frame, feature)
        levels = pd.Index([*agreed, *sorted(set(names) - {"", *agreed})], object)
        codes = levels.get_indexer(names)[frame.cells(feature["name"]).codes]
        return pd.Categorical.from_codes(codes, levels)
    values = numbers(frame, feature)
    if not agreed:
        return values
    return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), agreed)


def gaps(frame: Frame, feature: Feature) -> np.ndarray:
    """Which of the column's distinct cells are gaps."""
    if has_levels(feature):
        return level_names(frame, feature) == ""
    return frame.cells(feature["name"]).missing(among_numbers=True)


def numbers(frame: Frame, feature: Feature) -> np.ndarray:
    """Each row's number, or NaN where it is missing."""
    cells, kind = frame.cells(feature["name"]), feature["kind"]
    if feature.get("alone"):
        return cells.each_alone(day_first_alone(frame, feature))[cells.codes]
    values, missing = cells.quantities, cells.missing(among_numbers=True)
    if kind == "date":
        values = cells.days(day_first(frame, feature))
    elif kind == "boolean" or are_truths(cells):
        values = np.where(np.isin(cells.numbers, (0, 1)), cells.numbers, cells.truths)
        values[missing] = np.nan
    if (bad := np.isnan(values) & ~missing).any():
        if kind == "number":
            raise not_a_number(frame, cells, bad)
        what = "is no date." if kind == "date" else "is neither true nor false."
        raise cells.error(bad, what, f"Correct it, or {cells.how_to_name_a_gap}.")
    return values[cells.codes]


def day_first_alone(frame: Frame, feature: Feature) -> bool | None:
    """As the user has said it, now or for the training."""
    given = frame.choices.day_first
    return feature.get("day_first") if given is None else given


def words_alone(frame: Frame, feature: Feature) -> tuple[np.ndarray, list[str]]:
    """Which distinct cells are no numbers, and their words. A gap's is ""."""
    cells = frame.cells(feature["name"])
    chosen = np.isnan(cells.each_alone(day_first_alone(frame, feature)))
    is_gap = cells.missing(among_numbers=False)[chosen]
    pairs = zip(
        cells.words_at(chosen),
        is_gap & ~(cells.spelt("-") & ~cells.named_gaps)[chosen],
        strict=True,
    )
    return chosen, ["" if gap else word for word, gap in pairs]


def labels_alone(frame: Frame, outcome: Feature) -> np.ndarray:
    """Each row's label as text, in which a number has one spelling, and a truth stays a word."""
    cells = frame.cells(outcome["name"])
    values, words = cells.each_alone(None), np.where(gaps(frame, outcome), "", cells.words)
    is_a_number = ~np.isnan(values) & np.isnan(cells.truths) & ~cells.look_like_dates()
    words[is_a_number] = [f"{value:.17g}" for value in values[is_a_number]]
    return words.astype(str)[cells.codes]


def are_truths(cells: Cells) -> bool:
    """Whether a column that must hold numbers says true and false instead."""
    words = np.isnan(cells.quantities) & ~cells.missing(among_numbers=True)
    if not words.any() or np.isnan(cells.truths[words]).any():
        return False
    return bool(np.isin(cells.quantities[~np.isnan(cells.quantities)], (0, 1)).all())


def day_first(frame: Frame, feature: Feature) -> bool | None:
    """The order that the file's dates show. Where they show none, that of the training table."""
    try:
        return frame.file.cells(feature["name"]).day_first()
    except CellError:
        if feature.get("day_first") is None:
            raise
        return feature["day_first"]


def not_a_number(frame: Frame, cells: Cells, chosen: np.ndarray) -> CellError:
    name, remedies = cells.name, frame.remedies
    return cells.error(
        chosen,
        f"is not a number (the decimal mark is {cells.marks[0]!r}).",
        f"Correct it, {remedies.gap(name)}, or {remedies.leave_out(name)}. If the column holds"
        f" categories, {remedies.category(name)}.",
    )


def key_of(word: str, feature: Feature) -> str:
    """Spellings with one key are one level."""
    case = feature.get("case")
    return without_point(word) if case == "exact" else level_key(word, any_case=case == "any")


def level_names(frame: Frame, feature: Feature) -> np.ndarray:
    """The level of each distinct cell, or "" for a gap.

    A word that is no agreed level stands for itself, in the first of its spellings.
    """
    cells = frame.cells(feature["name"])
    spellings = feature.get("spellings") or {
        level: [level] for level in feature.get("categories", ())
    }
    exact = {word: level for level, words in spellings.items() for word in words if word}
    by_key: dict[str, str | None] = {}
    for word, level in exact.items():  # A key that two listed levels share names neither.
        key = key_of(word, feature)
        by_key[key] = level if by_key.get(key, level) == level else None

    is_gap = cells.missing(among_numbers=False)
    if feature.get("case") == "exact":
        is_gap = cells.named_gaps | (cells.words == "")
    elif not_gaps := feature.get("not_gaps"):
        is_gap = is_gap & (cells.named_gaps | ~np.isin(cells.words, not_gaps))
    names, unknown = np.full(len(is_gap), "", object), dict[str, str]()
    for index in np.argsort(cells.words):
        word, code = cells.words[index], cells.label_codes[index]
        if is_gap[index] and (word not in exact or cells.named_gaps[index]):
            continue
        key = key_of(word, feature)
        agreed = exact.get(word) or by_key.get(key)
        if agreed is None and "spellings" in feature and not np.isnan(code):
            agreed = exact.get(f"{code:.15g}")
        names[index] = agreed or unknown.setdefault(key, word)
    return names


def level_rows(frame: Frame, feature: Feature) -> dict[str, int]:
    """How many of the frame's rows have each level. "" counts the gaps."""
    counts = pd.Series(frame.cells(feature["name"]).counts).groupby(level_names(frame, feature))
    return counts.sum().to_dict()
