"""The rule that chooses a grid's best cell, in a sweep, in a study and in the paper's figures.

docs/studies.md gives the rule in words. Arrays have axes for the cells, the seeds and the marks,
which are the steps at which the runs were evaluated.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

DISTANCE_TARGET = 1e-6
_SHARE_LEFT = 0.05
_ROUNDINGS = 100  # The sums in a loss lose about so many units in the last place.


class Choice(NamedTuple):
    best: int
    tied: list[int]  # The cells that end as well as the best, with the best itself.
    equal: list[int]  # Those of them that also cost the same.


@dataclasses.dataclass(frozen=True)
class Cells:
    """The runs of a grid. Of cells that are equal in every way the first is chosen, so sort them.

    Attributes:
        curve: The whole objective, or the distance. It ends in infinity if the run diverged.
        dtype: That in which the runs computed.
        scores: What ranks the runs in place of the curve's end. Lower is better.
        score_errors: Each score's standard error, from the size of the validation set.
        to_target: What each run took to reach the user's target, or infinity.
    """

    curve: np.ndarray
    steps: ArrayLike
    bytes_sent: ArrayLike
    is_distance: bool
    dtype: np.typing.DTypeLike
    scores: np.ndarray | None = None
    score_errors: ArrayLike = 0.0
    to_target: np.ndarray | None = None

    def choose(self, by_cost: bool = False) -> Choice:
        """With `by_cost`, the cost of the target comes before the final value."""
        ends = self.curve[..., -1] if self.scores is None else self.scores
        ends = np.where(np.isfinite(ends), ends, np.inf)
        kept = _least(np.arange(len(ends)), np.isinf(ends).mean(axis=1))
        if by_cost and self.to_target is not None:
            kept = _least(kept, np.median(self.to_target[kept], axis=1))
        medians = np.median(ends[kept], axis=1)
        lowest, least = kept[medians.argmin()], medians.min()
        if np.isinf(least):
            return Choice(int(lowest), [int(lowest)], [int(lowest)])

        rounding = self._rounding(least, lowest)
        levels = np.maximum(rounding, least + self._sampling_errors(ends, kept, lowest))
        tied = equal = kept[medians <= levels]
        if self.to_target is not None:
            equal = _least(equal, np.median(self.to_target[equal], axis=1))
        level = self._level_to_reach(tied, ends[lowest], rounding)
        for costs in (self.steps, self.bytes_sent):
            spent = np.broadcast_to(costs, self.curve.shape)[equal]
            equal = _least(equal, np.median(first_at(self.curve[equal], level, spent), axis=1))
        equal = _least(equal, np.maximum(np.median(ends[equal], axis=1), rounding))
        return Choice(int(equal[0]), tied.tolist(), equal.tolist())

    def _rounding(self, least: float, cell: int) -> float:
        """The highest final value that differs from the least by rounding alone."""
        share = _rounding_share(self.dtype)
        if self.scores is not None:
            return least + share * abs(least)
        if self.is_distance:  # So near the optimum, the objective differs by rounding.
            return max(least * (1 + share), distance_of_arrival(self.dtype))
        # A loss whose least value is 0 ends at the square of the weights' rounding.
        return least + share * abs(least) + share**2 * np.abs(self.curve[cell, :, 0]).max()

    def _sampling_errors(self, ends: np.ndarray, kept: np.ndarray, lowest: int) -> np.ndarray:
        """For each kept cell, the standard error of its gap to the lowest one."""
        errors = np.full(
            len(kept), np.median(np.broadcast_to(self.score_errors, ends.shape)[lowest])
        )
        seeds = ends.shape[1]
        if seeds > 1 and np.isfinite(ends[kept]).all():
            # Cells share their seeds, so the gaps are paired. The lowest cell's own scatter
            # bounds the error, or else a cell with one wild seed would tie with any other.
            paired = (ends[kept] - ends[lowest]).std(axis=1, ddof=1)
            scatter = np.minimum(paired, ends[lowest].std(ddof=1))
            errors = np.maximum(errors, scatter / np.sqrt(seeds))
        return errors

    def _level_to_reach(self, tied: np.ndarray, lowest_ends: np.ndarray, rounding: float) -> float:
        """The value of the curve whose cost breaks a tie."""
        if self.scores is None:
            return max(rounding, float(np.median(lowest_ends)))
        starts, ends = np.median(self.curve[tied][..., [0, -1]], axis=1).T
        return most_of_the_fall(starts[ends.argmin()], ends.min())


def distance_of_arrival(dtype: np.typing.DTypeLike) -> float:
    """Within it, a run is at the optimum."""
    return max(DISTANCE_TARGET, _rounding_share(dtype))


def _rounding_share(dtype: np.typing.DTypeLike) -> float:
    return _ROUNDINGS * float(np.finfo(dtype).eps)  # type: ignore[arg-type]


def most_of_the_fall(first: float, last: float) -> float:
    """The value that leaves a twentieth of the way from the first to the last."""
    return last + _SHARE_LEFT * (first - last)


def first_at(curve: np.ndarray, target: float, costs: np.ndarray) -> np.ndarray:
    """The cost at the first evaluation that meets the target, or infinity."""
    return np.where(curve <= target, costs, np.inf).min(axis=-1)


def _least(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    return cells[values == values.min()]
