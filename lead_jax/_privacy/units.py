"""Examples that are protected together, as all rows of one patient are."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from lead_jax.base import PyTree


class Grouped(NamedTuple):
    """Rows in the order of their units. `lengths` counts a unit's rows at its first, else is 0."""

    rows: PyTree
    lengths: Any


def grouped(examples: PyTree, unit: str) -> Grouped:
    """`examples[unit]` has each row's unit. The loss is not shown it."""
    if not (isinstance(examples, Mapping) and np.ndim(examples.get(unit, 0)) == 1):
        raise ValueError(
            f"With `unit={unit!r}` the examples must be a dictionary, whose entry {unit!r} has each"
            " row's number or name of its unit."
        )
    _, codes, counts = np.unique(examples[unit], return_inverse=True, return_counts=True)
    order, lengths = np.argsort(codes, kind="stable"), np.zeros(len(codes), np.int32)
    lengths[np.cumsum(counts) - counts] = counts
    others = {name: values for name, values in examples.items() if name != unit}
    return Grouped(jax.tree.map(lambda array: np.asarray(array)[order], others), lengths)


def one_row_of_each(units: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The places of those rows. `draws` has a random number for each row."""
    order = np.lexsort((draws, units))
    return order[np.unique(units[order], return_index=True)[1]]
