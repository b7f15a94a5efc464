"""Each model's rows at each holder, its levels, and the cells into which its terms cut the rows."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lead_jax._analysis import harmony, levels
from lead_jax._analysis.expressions import Expression
from lead_jax._analysis.holders import Holder
from lead_jax._analysis.plan import MOST_LEVELS, Model, Plan
from lead_jax._analysis.pool import PlanPool, totals
from lead_jax._glm.design import agreement, spelling
from lead_jax._utils import checks
from lead_jax.data import _numbers

MOST_COLUMNS = 10_000

Grouping: TypeAlias = tuple[Expression, ...]  # Each combination of their levels is a cell.


@dataclasses.dataclass(eq=False)
class Cohort:
    """
    Attributes:
        kept: Which of each holder's rows the model uses.
        folds: For each of those, the fold in which it is held out.
        problem: Why the model is not fitted, if it is not.
        shortfalls: What else the plan asked for and does not get.
    """

    model: Model
    kept: dict[Holder, np.ndarray]
    groupings: list[Grouping] = dataclasses.field(default_factory=list)
    folds: dict[Holder, np.ndarray] = dataclasses.field(default_factory=dict)
    problem: str = ""
    shortfalls: list[str] = dataclasses.field(default_factory=list)


class Finding(NamedTuple):
    """Flags or counts of one holder. `why` words the entry at a flat index, for all to read."""

    key: Hashable
    values: ArrayLike
    why: str | Callable[[int], str]
    private: str = ""  # For the holder's own log.

    def text(self, index: int) -> str:
        return self.why if isinstance(self.why, str) else self.why(index)


Finder: TypeAlias = Callable[[Cohort, Holder], Iterable[Finding]]


class Census:
    """Making one takes the sites to the levels of every factor. `say` writes to the own log."""

    def __init__(
        self, plan: Plan, holders: Sequence[Holder], pool: PlanPool, say: Callable[[str], None]
    ) -> None:
        self.plan, self.holders, self.pool, self.say = plan, holders, pool, say
        self.types, self._flags = harmony.agree(plan, holders, pool)
        self.cohorts = [Cohort(m, {h: h.complete(m.columns) for h in holders}) for m in plan.models]
        self._codes = dict[tuple[Holder, Expression], np.ndarray]()
        self.levels = self._found_levels()
        for cohort in self.cohorts:
            cohort.groupings, cohort.problem = self._groupings(cohort.model), self._misfit(cohort)
        self.stop_where("whether the rows suit the models", self._unfit)
        self._check_codes()

    @property
    def live(self) -> list[Cohort]:
        return [cohort for cohort in self.cohorts if not cohort.problem]

    def is_category(self, own: Expression) -> bool:
        return own.as_category or self.types.get(own.column or "") == "category"

    def is_flag(self, own: Expression) -> bool:
        return not self.is_category(own) and (own.is_comparison or own.column in self._flags)

    def labels(self, own: Expression) -> list[str]:
        other = self._flags.get(own.column or "", "0")
        return self.levels.get(own, ["false", "true"] if own.is_comparison else [other, "1"])

    def size(self, grouping: Grouping) -> int:
        return math.prod(len(self.labels(own)) for own in grouping)

    def cell_name(self, grouping: Grouping, cell: int) -> str:
        at = np.unravel_index(cell, [len(self.labels(own)) for own in grouping])
        return " and ".join(
            f"{own.text} is {self.labels(own)[i]!r}" for own, i in zip(grouping, at, strict=True)
        )

    def cells(self, holder: Holder, grouping: Grouping) -> np.ndarray:
        """Each row's cell, or -1 where it has none."""
        found = np.zeros(holder.rows, int)
        for own in grouping:
            codes = self._codes_of(holder, own)
            found = np.where((found < 0) | (codes < 0), -1, found * len(self.labels(own)) + codes)
        return found

    def counts(self, holder: Holder, grouping: Grouping, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells(holder, grouping)[rows], minlength=self.size(grouping))

    def grouping_of(self, term: Sequence[Expression]) -> Grouping:
        parts = ([f] if self.is_category(f) else filter(self.is_flag, f.pieces) for f in term)
        return tuple(dict.fromkeys(own for part in parts for own in part))

    def flagged(
        self, topic: str, find: Finder, cohorts: Sequence[Cohort]
    ) -> Iterator[tuple[Cohort, str]]:
        """For each cohort, the first thing that any holder flags. Nobody learns which did."""
        own = [{(c, f.key): f for c in cohorts for f in find(c, holder)} for holder in self.holders]
        values = [{key: finding.values for key, finding in part.items()} for part in own]
        told = set[Cohort]()
        for key, flags in totals(self.pool, topic, values, flags=True).items():
            if flags.any() and key[0] not in told:
                told.add(key[0])
                for holder, part in zip(self.holders, own, strict=True):
                    if part[key].private and np.ravel(part[key].values)[flags.argmax()]:
                        self.say(f"{key[0].model.name}: {holder.name} {part[key].private}.")
                yield key[0], own[0][key].text(int(flags.argmax()))

    def stop_where(self, topic: str, find: Finder) -> bool:
        """Returns whether it stopped any."""
        stopped = list(self.flagged(topic, find, self.live))
        for cohort, why in stopped:
            cohort.problem = why
        return bool(stopped)

    def _codes_of(self, holder: Holder, own: Expression) -> np.ndarray:
        if (holder, own) not in self._codes:
            if isinstance(values := holder.values(own), pd.Categorical):
                codes = positions(values, self.levels[own])
            else:
                codes = np.where(holder.complete(own.columns), values == 1, -1)
            self._codes[holder, own] = codes.astype(np.int16)
        return self._codes[holder, own]

    def _found_levels(self) -> dict[Expression, list[str]]:
        every = (own for model in self.plan.models for own in model.expressions)
        factors = list(filter(self.is_category, dict.fromkeys(every)))
        found = {own: list(self.plan.declared(own.column).spellings) for own in factors}
        found |= {own: ["False", "True"] for own in factors if own.is_comparison}
        unknown = [own for own in factors if not found[own]]
        entries = [
            {(i, level) for i, own in enumerate(unknown) for level in self._common(holder, own)}
            for holder in self.holders
        ]
        for index, level in levels.pooled(self.pool, entries) if unknown else ():
            found[unknown[index]].append(level)
        found |= {own: _in_order(spelling.distinct(found[own])) for own in unknown}
        for own, names in found.items():
            names[:] = dict.fromkeys([*(n for n in names if self.is_reference(own, n)), *names])
        return found

    def is_reference(self, own: Expression, level: str) -> bool:
        reference = self.plan.declared(own.column).reference
        return reference is not None and spelling.key(level) == spelling.key(str(reference))

    def _common(self, holder: Holder, own: Expression) -> list[str]:
        """The levels whose names may leave this holder."""
        values, names = holder.values(own), set[str]()
        assert isinstance(values, pd.Categorical)
        for cohort in (cohort for cohort in self.cohorts if own in cohort.model.expressions):
            counts = values[cohort.kept[holder]].value_counts()
            names.update(counts.index[counts >= holder.min_cell])
        fitting = (name for name in names if len(name.encode()) <= levels.LONGEST_NAME)
        return sorted(fitting) if len(names) <= MOST_LEVELS else []

    def _groupings(self, model: Model) -> list[Grouping]:
        singles = [(piece,) for own in model.expressions for piece in self.grouping_of([own])]
        whole = (self.grouping_of(t) for t in (*model.formula.terms, *zip(model.expressions)))
        response = [(model.response,)] if model.response else []
        return list(dict.fromkeys(filter(None, [*response, *singles, *whole])))

    def _misfit(self, cohort: Cohort) -> str:
        model = cohort.model
        for own in (model.offset, None if model.response is model.outcome else model.outcome):
            if own and self.is_category(own):
                return (
                    f"{own.text} holds categories, where a {model.family} model needs numbers."
                    " Check the family, or give the column's `type` in the plan."
                )
        widths = (self.size(tuple(filter(self.is_category, t))) for t in model.formula.terms)
        if max(sum(widths), *map(self.size, cohort.groupings), 0) > MOST_COLUMNS:
            return f"Its terms make over {MOST_COLUMNS:,} columns. Merge levels, or drop terms."
        for own in filter(self.is_category, model.expressions):
            if len(names := self.levels[own]) > MOST_LEVELS:
                return f"{own.text} has over {MOST_LEVELS:,} levels. Merge them, or drop it."
            reference = self.plan.declared(own.column).reference
            if reference is not None and names and not self.is_reference(own, names[0]):
                try:
                    checks.choice("level", str(reference), names)
                except ValueError as error:
                    return f"columns.{own.column}.reference: {error}"
        return ""

    def _unfit(self, cohort: Cohort, holder: Holder) -> Iterator[Finding]:
        model, kept = cohort.model, cohort.kept[holder]

        def finding(own: Expression, bad: np.ndarray, why: str) -> Finding:
            example = str(np.asarray(holder.values(own))[kept][bad][0])[:60] if bad.any() else ""
            private = f"has {bad.sum():,} such rows, where {own.text} is {example!r} or the like"
            return Finding((own, why), bad.any(), why, private)

        for own in model.expressions:
            if self.is_category(own):
                yield finding(
                    own,
                    self._codes_of(holder, own)[kept] < 0,
                    f"{own.text} has a level too rare at each site for its name to leave, or one of"
                    f" over {levels.LONGEST_NAME} bytes, or over {MOST_LEVELS:,} levels. Only the"
                    " site that holds it is told which. Merge it with another there, or list the"
                    " column's `levels` or `na` in the plan.",
                )
                continue
            values = np.asarray(holder.values(own))[kept]
            fix = "as the logarithm of 0 is not. Correct those rows, or change the formula."
            yield finding(
                own, ~np.isfinite(values), f"{own.text} is not finite in some rows, {fix}"
            )
            if own == model.response:
                fix = "Say which value is the event, by a comparison such as I(status == 2)."
                why = f"{own.text} holds other values than 0 and 1. {fix}"
                yield finding(own, ~np.isin(values, (0, 1)), why)
            elif own == model.outcome and model.family in ("poisson", "cox"):
                fix = "Correct those rows, or list the code for a gap in `na`."
                yield finding(own, values < 0, f"{own.text} is negative in some rows. {fix}")

    def _check_codes(self) -> None:
        """M and F beside male and female would pass for four levels."""

        def held(own: Expression) -> list[np.ndarray]:
            words = (pd.Categorical(holder.values(own)).categories for holder in self.holders)
            return agreement.held_levels(self.levels[own], words)

        used = dict.fromkeys(own for cohort in self.live for own in cohort.model.expressions)
        unsaid = [
            own
            for own in used
            if self.types.get(own.column or "") == "category"
            and not self.plan.declared(own.column).type
            and len(self.levels[own]) > 3
        ]
        pool = self.pool.about("whether the sites use the same codes")
        for own, apart in zip(
            unsaid, agreement.fall_apart(pool, list(map(held, unsaid))), strict=True
        ):
            for cohort in (c for c in self.live if apart and own in c.model.expressions):
                cohort.problem = (
                    f"Some sites have no level of {own.text} in common with the others, among"
                    f" {', '.join(map(repr, self.levels[own][:8]))}. Under [columns.{own.column}]"
                    ' in the plan, join the codes as in levels = {F = ["female"], M = ["male"]}, or'
                    ' if all these are meant put type = "category".'
                )


def positions(values: pd.Categorical, names: Sequence[str]) -> np.ndarray:
    """Of each row's level among `names`, or -1."""
    place = {spelling.key(name): index for index, name in enumerate(names)}
    return np.array([*(place.get(spelling.key(c), -1) for c in values.categories), -1])[
        values.codes
    ]


def _in_order(names: list[str]) -> list[str]:
    """As formulaic orders a pooled table's levels, so that the same one is the reference."""
    number = functools.partial(_numbers.parse, mark=".")
    are_numbers = None not in map(number, names)
    return sorted(names, key=lambda name: (number(name) if are_numbers else 0, name))
