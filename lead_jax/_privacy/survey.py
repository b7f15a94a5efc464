"""What a private run learns of its rows before it trains. All of it is paid for.

The survey's whole cost is fixed beforehand, from public figures. Within it, what one answer does
not need goes to the next, which is sound as all its sums have Gaussian noise.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from lead_jax._privacy import accounting
from lead_jax._privacy.accounting import Release

_ROUNDS_IN_THE_BUDGET = 200  # A round is this share of it, counted as one over a variance.
_DELTA_FOR_NAMES = 0.01  # The share of δ for the chance that a name of one row is told.
_WHOLE_NUMBERS = np.arange(-1, 1000)  # Classes that can be counted without being named.
_SURE, _LIKELY = 4.8, 3.5  # Standard deviations of the noise: among many counts, and among a few.
TAIL_ROUNDS = 4


def round_multiplier(epsilon: float, delta: float) -> float:
    multiplier = accounting.single_multiplier(epsilon, delta) * math.sqrt(_ROUNDS_IN_THE_BUDGET)
    return float(f"{multiplier:.4g}")


def rounds_for(noise: float, wanted: float, most: int) -> int:
    """How many rounds bring the noise of one down to what is wanted."""
    return min(most, math.ceil((noise / wanted) ** 2))


def cost_of_names(epsilon: float, delta: float, rows_of_a_holder: float) -> tuple[Release, int]:
    """With its worth in rounds. It aims to name a class that has a 25th of a usual site's rows."""
    multiplier, extra = round_multiplier(epsilon, delta), float(f"{_DELTA_FOR_NAMES * delta:.3g}")
    rounds = rounds_for(-special.ndtri(extra) * multiplier, rows_of_a_holder / 25, 24)
    return Release(1.0, math.floor(1e3 * multiplier / math.sqrt(rounds)) / 1e3, 1, extra), rounds


class Survey:
    """Noised sums over all holders. One row moves each by a norm of at most 1.

    Args:
        rows: Those of all holders.
        noise: The standard deviation that a sum of one round has in its total.
        total: Takes what a sum is about, this holder's part, and the rounds that it is worth.
    """

    def __init__(
        self, rows: int, noise: float, total: Callable[[str, np.ndarray, float], np.ndarray]
    ) -> None:
        self.rows, self._noise, self._total = rows, noise, total

    def noise(self, rounds: float) -> float:
        return self._noise / math.sqrt(rounds)

    def sum(self, about: str, part: np.ndarray, rounds: float) -> np.ndarray:
        return self._total(about, np.asarray(part, float), rounds)

    def kinds(self, is_a_number: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        """Which columns have many numbers, and which many other cells. In doubt they have both."""
        bound = math.sqrt(is_a_number.shape[1])
        about = "how many cells of each column are numbers"
        numbers = bound * self.sum(about, is_a_number.sum(axis=0) / bound, rounds)
        doubt = _LIKELY * bound * self.noise(rounds)
        has_numbers, has_others = numbers > doubt, self.rows - numbers > doubt
        return has_numbers | ~has_others, has_others | ~has_numbers

    def whole_numbers(
        self, numbers: np.ndarray, is_a_word: np.ndarray, rounds: int
    ) -> tuple[list[int], float, bool]:
        """The common whole numbers of a target, the rows that surely have others, and whether most
        labels are words."""
        is_other = ~np.isin(numbers, _WHOLE_NUMBERS) & ~np.isnan(numbers)
        listed = numbers[np.isin(numbers, _WHOLE_NUMBERS)].astype(int) - _WHOLE_NUMBERS[0]
        counts = np.bincount(listed, minlength=len(_WHOLE_NUMBERS))
        gaps = len(numbers) - len(listed) - is_other.sum() - is_a_word.sum()
        part = np.append(counts, [is_a_word.sum(), gaps])
        *counted, words, gaps = self.sum("the rows with each whole number as target", part, rounds)
        counts, noise = np.array(counted), self.noise(rounds)
        is_common = counts > _SURE * noise
        is_beside = np.convolve(is_common, [1, 1, 1], "same") > 0
        is_common |= is_beside & (counts > _LIKELY * noise)
        rest = self.rows - gaps - counts[is_common].sum()
        rest -= _LIKELY * noise * math.sqrt(1 + is_common.sum())
        return _WHOLE_NUMBERS[is_common].tolist(), max(0, rest), words > (self.rows - gaps) / 2

    def rows_outside(self, is_outside: np.ndarray, rounds: int) -> float:
        """How many surely have none of the classes that were named."""
        (count,) = self.sum("the rows of other classes", np.array([is_outside.sum()]), rounds)
        return max(0, count - _LIKELY * self.noise(rounds))

    def tail(self, scaled: np.ndarray) -> tuple[float, float]:
        """A target's root mean square and a bound on nearly all of it, in units of its spread.

        A skewed quantity has much of its mean far out, where the spread does not see it.
        """
        edges, noise = 2.0 ** np.arange(1, 41), self.noise(TAIL_ROUNDS)
        octaves = np.searchsorted(edges[:-1], abs(scaled[~np.isnan(scaled)]))
        part = np.bincount(octaves, minlength=len(edges))
        counts = self.sum("the rows in each octave of the target", part, TAIL_ROUNDS)
        last = int(np.flatnonzero(counts > _SURE * noise).max(initial=0))
        while last + 1 < len(edges) and counts[last + 1] > 2 * noise:
            last += 1
        squares = counts[: last + 1].clip(0) @ np.square(0.55 * edges[: last + 1])
        return math.sqrt(max(1, squares / self.rows)), 2 * float(edges[last])


def common_names(
    labels: Sequence[str], cost: Release, draw: Callable[[int], np.ndarray]
) -> list[str]:
    """One holder's labels whose noised count is over a threshold.

    A label that only one row has passes it with the chance `cost.delta`.
    """
    names, counts = np.unique(labels, return_counts=True)
    threshold = 1 - cost.noise_multiplier * special.ndtri(cost.delta)
    return names[counts + cost.noise_multiplier * draw(len(names)) > threshold].tolist()
