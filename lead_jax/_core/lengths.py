"""How many steps each period has. The same arithmetic serves plain numbers and traced ones."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Lengths:
    """Periods are numbered from 0. After the `early` ones, each has `every` steps."""

    every: int = 1
    early: tuple[int, ...] = ()

    @classmethod
    def growing(cls, every: int, steps_per_unit: int) -> "Lengths":
        """A period's length is the steps before it over `steps_per_unit`, from 1 to `every`."""
        early, steps = list[int](), 0
        while (length := max(1, steps // steps_per_unit)) < every:
            early.append(length)
            steps += length
        return cls(every, tuple(early))

    def __call__(self, period: Any) -> Any:
        """The steps in this period."""
        return self.steps_in(period + 1) - self.steps_in(period)

    def steps_in(self, periods: Any) -> Any:
        """The steps in so many periods from the start."""
        if not self.early:
            return periods * self.every
        early = np.array(self.early, np.int32)
        counted = (np.arange(len(early), dtype=np.int32) < periods) * early
        return counted.sum(dtype=np.int32) + _positive(periods - len(early)) * self.every

    def ended_by(self, steps: Any) -> Any:
        """The periods that have ended after so many steps. It is also the next step's period."""
        if not self.early:
            return steps // self.every
        ends = np.cumsum(self.early, dtype=np.int32)
        return (ends <= steps).sum(dtype=np.int32) + _positive(steps - ends[-1]) // self.every

    def is_an_end(self, steps: Any) -> Any:
        return self.steps_in(self.ended_by(steps)) == steps


def _positive(number: Any) -> Any:
    return (number > 0) * number
