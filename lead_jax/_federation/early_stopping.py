"""The scores of each evaluation, and what follows from them: the best step, and when to stop.

Every site has the same records and the same rule, so that all come to one decision.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from lead_jax._utils import checks

# Each leaf's entries, by the leaf's name. JSON has null for what is not finite.
Entries = dict[str, list[float | None]]


class OwnScores(msgspec.Struct, frozen=True):
    weight: float
    entries: Entries


class Record(msgspec.Struct, frozen=True):
    """One evaluation. `turn` counts those at the same step."""

    step: int
    turn: int
    by_site: dict[str, OwnScores]

    def pooled(self, leaf: str, sites: Iterable[str] | None = None) -> np.ndarray:
        """What has no weight may be NaN, as the mean of no examples is."""
        counted = [self.by_site[name] for name in sorted(self.by_site if sites is None else sites)]
        counted = [own for own in counted if own.weight]
        values = [own.weight * np.array(own.entries[leaf], float) for own in counted]
        return np.sum(values, axis=0) / sum(own.weight for own in counted)

    def weighed(self) -> set[str]:
        return {name for name, own in self.by_site.items() if own.weight}

    def has(self, leaf: str) -> bool:
        return all(len(own.entries.get(leaf, ())) == 1 for own in self.by_site.values())


class Standing(NamedTuple):
    """`improvements` are the steps at which the score was the best so far."""

    improvements: list[int]
    stops: bool


@dataclasses.dataclass(frozen=True)
class EarlyStopping:
    minimize: str | None = None
    maximize: str | None = None
    stop_after: int | None = None

    def __post_init__(self) -> None:
        if self.minimize and self.maximize:
            raise ValueError("One score decides the best model. Give `minimize` or `maximize`.")
        if self.stop_after is not None:
            checks.integer("stop_after", self.stop_after, 1)
            if not self.score:
                raise ValueError('`stop_after` needs a score to watch. Add `minimize="loss"`.')

    @property
    def score(self) -> str | None:
        return self.minimize or self.maximize

    @property
    def leaf(self) -> str:
        return f"[{self.score!r}]"

    def require_in(self, scores: object) -> None:
        if not (isinstance(scores, Mapping) and np.shape(scores.get(self.score, [])) == ()):
            raise ValueError(
                f"The best model is chosen by {self.score!r}, so the function for `evaluate` must"
                " return a dictionary with that one number in it."
            )

    def standing(self, records: Sequence[Record]) -> Standing:
        """Of several evaluations at one step, the first that has the score counts."""
        by_step: dict[int, Record] = {}
        for record in sorted(records, key=lambda record: (record.step, record.turn)):
            if self.score and record.has(self.leaf):
                by_step.setdefault(record.step, record)
        best, improvements, waited = None, [], 0
        for record in by_step.values():
            waited += 1
            if self._is_better(record, best):
                best, waited = record, 0
                improvements.append(record.step)
            if waited == self.stop_after:
                return Standing(improvements, True)
        return Standing(improvements, False)

    def _is_better(self, record: Record, best: Record | None) -> bool:
        """On the sites that both cover. A score must not improve because a hard site was away."""
        sites = record.weighed() & (best or record).weighed()
        if not sites:
            return False
        sign = 1 if self.minimize else -1
        to_beat = sign * best.pooled(self.leaf, sites).item() if best else math.inf
        return sign * record.pooled(self.leaf, sites).item() < to_beat
