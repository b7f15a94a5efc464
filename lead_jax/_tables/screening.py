"""The one rule for rows that may not leave a site: those that a rare value sets apart.

A feature that is 1 in a few rows and 0 in the others puts those rows' sums into XᵀX, and the name
of such a category says who is there.
"""

import collections
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lead_jax._tables import columns
from lead_jax._tables.frame import Frame
from lead_jax._tables.policy import Policy, Refusal
from lead_jax.data._dataset import Feature

MOST_LEFT_OUT = 1 / 20


class Grouping(NamedTuple):
    """One way to sort a site's rows into groups.

    Attributes:
        groups: Each row's, from 0. A row with -1 is not counted.
        may_be_small: Groups that are no secret however few rows they have, as a quantity's values.
    """

    name: Hashable
    groups: np.ndarray
    may_be_small: np.ndarray | bool = False


class Screened(NamedTuple):
    """The rows to hold back and, if they are too many to go on, the grouping most to blame."""

    rare: np.ndarray
    cause: Hashable | None


def rare_rows(groupings: Sequence[Grouping], rows: int, min_cell: int) -> Screened:
    """Holding some rows back can make others rare, so the search is repeated."""
    rare, lost = np.zeros(rows, bool), collections.Counter[Hashable]()
    while True:
        before = rare.sum()
        for name, groups, may_be_small in groupings:
            counted = ~rare & (groups >= 0)
            small = _small_groups(groups[counted], may_be_small, min_cell)
            found = np.flatnonzero(counted)[small[groups[counted]]]
            rare[found], lost[name] = True, lost[name] + len(found)
        if rare.sum() == before:
            break
    return Screened(rare, lost.most_common(1)[0][0] if before > MOST_LEFT_OUT * rows else None)


def screen(frame: Frame, features: Iterable[Feature], policy: Policy) -> np.ndarray:
    """Which rows may enter training. Under differential privacy all may, as noise hides each."""
    if policy.min_cell == 1:
        return np.ones(frame.rows, bool)
    _require_rows(frame, policy)
    groupings = [_grouping(frame, feature) for feature in features]
    rare, cause = rare_rows(groupings, frame.rows, policy.min_cell)
    if cause is not None:
        raise Refusal(
            f"At {frame.name}, over a twentieth of the rows have a value that sets apart fewer than"
            f" {policy.min_cell} rows, mostly in {cause!r}. Merge its rare values there, leave it"
            f" out with --ignore {cause!r} at every site, or lower --min-cell there."
        )
    return ~rare


def check_target(frame: Frame, labels: np.ndarray, are_classes: bool, policy: Policy) -> None:
    """To leave out the rows of a rare class would change the question, so the site stops."""
    _require_rows(frame, policy)
    groups, distinct = pd.factorize(labels)
    if _small_groups(groups, not are_classes and len(distinct) > 2, policy.min_cell).any():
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


def _grouping(frame: Frame, feature: Feature) -> Grouping:
    name = feature["name"]
    if columns.has_levels(feature):
        levels = pd.factorize(columns.level_names(frame, feature))[0]
        return Grouping(name, levels[frame.cells(name).codes])
    groups, values = pd.factorize(columns.numbers(frame, feature), use_na_sentinel=False)
    is_flag = np.isfinite(values).sum() <= 2
    return Grouping(name, groups, np.isnan(values) | (not is_flag))


def _small_groups(groups: np.ndarray, may_be_small: np.ndarray | bool, min_cell: int) -> np.ndarray:
    """Those with too few rows, or all but the largest if it has nearly every row."""
    counts = np.bincount(groups, minlength=np.size(may_be_small))
    if len(groups) - counts.max() < min_cell:
        return (counts > 0) & (counts < counts.max(initial=min_cell))
    return (counts > 0) & (counts < min_cell) & ~np.asarray(may_be_small)
