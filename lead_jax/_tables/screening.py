"""The one rule for rows that may not leave a site in the open: those that stand apart.

A feature that is 1 in a few rows and 0 in the others puts those rows' sums into XᵀX, and the name
of such a category says who is there. A row that stands alone in any direction shows as clearly.
"""

import collections
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lead_jax._glm.leverage import MOST_LEVERAGE, leverages
from lead_jax._glm.roots import FULL_UP_TO
from lead_jax._tables import columns
from lead_jax._tables.frame import Frame
from lead_jax._tables.policy import Policy, Refusal
from lead_jax.data._dataset import Feature, Matrix, dense

MOST_LEFT_OUT = 1 / 20
_DENSE_UP_TO = 2**25


class _Grouping(NamedTuple):
    """How one column sorts a site's rows into groups.

    Attributes:
        groups: Each row's, from 0.
        may_be_small: Groups that are no secret however few rows they have, as a quantity's values.
    """

    name: str
    groups: np.ndarray
    may_be_small: np.ndarray | bool = False


def screen(frame: Frame, features: Collection[Feature], policy: Policy) -> np.ndarray:
    """Which rows may enter training. Under differential privacy all may, as noise hides each.

    Holding some rows back can make others stand apart, so the search is repeated.
    """
    kept, min_cell = np.ones(frame.rows, bool), policy.min_cell
    if min_cell == 1:
        return kept
    _require_rows(frame, policy)
    groupings = [_grouping(frame, feature) for feature in features]
    design, lost = _design(frame, features, groupings), collections.Counter[str | None]()
    while lost.total() <= MOST_LEFT_OUT * frame.rows:
        before = lost.total()
        for name, groups, may_be_small in groupings:
            rare = (
                kept & _small_groups(groups[kept], may_be_small, min_cell, groups.max() + 1)[groups]
            )
            kept, lost[name] = kept & ~rare, lost[name] + rare.sum()
        if lost.total() == before and design is not None:
            alone = np.flatnonzero(kept)[leverages(design[np.flatnonzero(kept)]) > MOST_LEVERAGE]
            kept[alone], lost[None] = False, lost[None] + len(alone)
        if lost.total() == before:
            return kept
    if (cause := lost.most_common(1)[0][0]) is None:
        raise Refusal(
            f"At {frame.name}, over a twentieth of the rows stand alone in some combination of the"
            " columns, as when there are few rows for so many. Its sums would give them away. Leave"
            " columns out with --ignore at every site, or accept that there with --min-cell 1."
        )
    raise Refusal(
        f"At {frame.name}, over a twentieth of the rows have a value that sets apart fewer than"
        f" {min_cell} rows, mostly in {cause!r}. Merge its rare values there, leave it out with"
        f" --ignore {cause!r} at every site, or lower --min-cell there."
    )


def _design(
    frame: Frame, features: Iterable[Feature], groupings: Iterable[_Grouping]
) -> Matrix | None:
    """The site's own features. None if they are too many for a whole Hessian ever to be sent."""
    blocks = []
    for feature, (_, groups, _) in zip(features, groupings, strict=True):
        if columns.has_levels(feature):
            blocks.append(sparse.csr_array((np.ones(frame.rows), (np.arange(frame.rows), groups))))
        elif not np.isnan(values := columns.numbers(frame, feature)).all():
            blocks.append(np.nan_to_num(values - np.nanmean(values))[:, None])
    width = sum(block.shape[1] for block in blocks)
    if not 0 < width <= FULL_UP_TO:
        return None
    if frame.rows * width > _DENSE_UP_TO and width > 4 * len(blocks):
        return sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
    return np.hstack(list(map(dense, blocks)))


def check_target(frame: Frame, labels: np.ndarray, are_classes: bool, policy: Policy) -> None:
    """To leave out the rows of a rare class would change the question, so the site stops."""
    _require_rows(frame, policy)
    groups, distinct = pd.factorize(labels)
    if _small_groups(
        groups, not are_classes and len(distinct) > 2, policy.min_cell, len(distinct)
    ).any():
        may_be_counts = are_classes and labels.dtype == float
        raise Refusal(
            f"At {frame.name}, a value of {frame.target!r} sets apart fewer than {policy.min_cell}"
            " rows. Merge it with another or remove its rows there, or lower --min-cell there."
            + (" If it is a count, add --problem linear." if may_be_counts else "")
        )


def _require_rows(frame: Frame, policy: Policy) -> None:
    if frame.rows < policy.min_cell:
        raise Refusal(
            f"{frame.name} has fewer than {policy.min_cell} rows to use, and its sums would give"
            " them away. Add rows, train without it, or lower --min-cell there."
        )


def _grouping(frame: Frame, feature: Feature) -> _Grouping:
    name = feature["name"]
    if columns.has_levels(feature):
        levels = pd.factorize(columns.level_names(frame, feature))[0]
        return _Grouping(name, levels[frame.cells(name).codes])
    groups, values = pd.factorize(columns.numbers(frame, feature), use_na_sentinel=False)
    is_flag = np.isfinite(values).sum() <= 2
    return _Grouping(name, groups, np.isnan(values) | (not is_flag))


def _small_groups(
    groups: np.ndarray, may_be_small: np.ndarray | bool, min_cell: int, size: int
) -> np.ndarray:
    """Those with too few rows, or all but the largest if it has nearly every row."""
    counts = np.bincount(groups, minlength=size)
    if len(groups) - counts.max() < min_cell:
        return (counts > 0) & (counts < counts.max(initial=min_cell))
    return (counts > 0) & (counts < min_cell) & ~np.asarray(may_be_small)
