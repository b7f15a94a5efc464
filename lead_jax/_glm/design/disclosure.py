"""Keep out of the sums whatever sets apart fewer than `min_cell` of a share's rows.

A feature that is 1 in a few rows and 0 in the others puts those rows' sums into XᵀX, and the name
of such a category says who is there.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lead_jax._glm.design import encoding
from lead_jax._glm.design.shares import Refusal, TableShare
from lead_jax.data._dataset import Kind

MIN_CELL, MOST_LEFT_OUT = 5, 1 / 20


def common_rows(share: TableShare, kinds: Mapping[str, Kind]) -> np.ndarray:
    """The rows that may enter sums. Leaving some out can make others rare, so it is repeated."""
    least, kept = share.choices.min_cell, np.ones(share.rows, bool)
    if least == 1:
        return kept
    require_rows(share)
    columns = {name: _column(share, name, kind) for name, kind in kinds.items()}
    lost = dict.fromkeys(kinds, 0)
    while True:
        before = kept.sum()
        for name, column in columns.items():
            rare = _set_apart(column[kept], least, kinds[name] == "category")
            lost[name] += rare.sum()
            kept[kept] = ~rare
        if kept.sum() == before:
            break
    if (~kept).sum() > MOST_LEFT_OUT * len(kept):
        name = max(lost, key=lost.__getitem__)
        raise Refusal(
            f"At {share.name}, over a twentieth of the rows have a value that sets apart fewer than"
            f" {least} rows, mostly in {name!r}. Merge its rare values there, leave it out with"
            f" --ignore {name!r} at every site, or lower --min-cell there."
        )
    return kept


def require_rows(share: TableShare) -> None:
    if share.rows < (least := share.choices.min_cell):
        raise Refusal(
            f"{share.name} has fewer than {least} rows to use, and its sums would give them away."
            " Add rows, train without it, or lower --min-cell there."
        )


def check_target(share: TableShare, labels: np.ndarray, are_classes: bool) -> None:
    require_rows(share)
    column = pd.factorize(labels)[0].astype(float)
    if _set_apart(column, least := share.choices.min_cell, are_classes).any():
        counts = " If it is a count, add --problem linear." * (
            are_classes and labels.dtype == float
        )
        raise Refusal(
            f"At {share.name}, a value of {share.target!r} sets apart fewer than {least} rows."
            f" Merge it with another or remove its rows there, or lower --min-cell there.{counts}"
        )


def _column(share: TableShare, name: str, kind: Kind) -> np.ndarray:
    if kind != "category":
        return encoding.own_values(share, name, kind)
    cells = share.cells(name)
    return pd.factorize(encoding.category_keys(cells))[0][cells.codes].astype(float)


def _set_apart(column: np.ndarray, least: int, is_category: bool) -> np.ndarray:
    """The rows with a rare category or flag, or the few that differ from all the others."""
    values, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(column) - counts.max(initial=0) < least:
        return counts[codes] < counts.max(initial=least)
    is_flag = np.isfinite(values).sum() <= 2
    return (counts[codes] < least) & ~np.isnan(column) & (is_category or is_flag)
