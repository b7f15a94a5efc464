"""Each column's centre and spread, learnt from noised sums, with no bounds given.

Each round moves a guess by two means of terms that lie within ±1: how far the rows are from the
centre, and on which side. The first rounds find the order of magnitude alone.
"""

import math
from collections.abc import Callable

import numpy as np

_OCTAVES = (10, 8, 6, 4, 3, 2, 1.5, 1)  # The most that a spread moves in each of the first rounds.
SUMS = len(_OCTAVES) + 16


def learn(
    columns: np.ndarray, rows: float, noise: float, release: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """
    Args:
        columns: This holder's rows, with NaN for a gap.
        rows: Those of all holders.
        noise: The standard deviation that `release` leaves in a total.
        release: Gives the noised total of a sum, which one row moves by a norm of at most 1.
    """
    width = columns.shape[1]
    centre, spread = np.zeros(width), np.ones(width)

    def means(*terms: np.ndarray) -> np.ndarray:
        bound = math.sqrt(len(terms) * width)
        return (release(np.nansum(terms, axis=1) / bound) * bound / rows).clip(-1, 1)

    for octaves in _OCTAVES:
        (far,) = means(np.where(columns == 0, 0, np.minimum(abs(columns) / spread, 2) - 1))
        spread *= 2 ** (octaves * far)
    error = noise * math.sqrt(2 * width) / rows
    for turn in range(SUMS - len(_OCTAVES)):
        gaps = ((columns - centre) / spread).clip(-2, 2)
        side, far = means(gaps / 2, abs(gaps) - 1)
        gain = 1 / (1 + error * (2 + turn))  # With much noise, the rounds are averaged.
        centre += 2 * gain * side * spread
        spread *= 2 ** (1.5 * gain * far)
    return centre, 1.15 * spread  # For a normal column, that is its standard deviation.
