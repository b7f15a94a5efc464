"""Each model's rows at each site, its levels, and the cells into which its terms cut the rows."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lead_jax._analysis import blurring
from lead_jax._analysis.blurring import Blur
from lead_jax._analysis.factors import Factors
from lead_jax._analysis.plan import Model
from lead_jax._analysis.sites import SiteRows
from lead_jax._formulas.expressions import Expression
from lead_jax._pooling.contract import Pool, any_by_key
from lead_jax._tables.levels import LONGEST_NAME, MOST_LEVELS

MOST_COLUMNS = 10_000

Grouping: TypeAlias = tuple[Expression, ...]  # Each combination of their levels is a cell.


@dataclasses.dataclass(eq=False)
class Cohort:
    """One model's rows.

    Attributes:
        kept: Which of each site's rows the model uses.
        held: For each factor and flag, which of its levels those rows have.
        blurs: Each site's secret weights and noise for those rows.
        rows: How many they are at all sites, with noise.
        dominated: The columns that get no mean, as one or two rows would decide it.
        folds: For each row, the one of `fold_count` folds in which it is held out.
        problem: Why the model is not fitted, if it is not.
        shortfalls: What else the plan asked for and does not get.
    """

    model: Model
    kept: dict[SiteRows, np.ndarray]
    groupings: list[Grouping] = dataclasses.field(default_factory=list)
    folds: dict[SiteRows, np.ndarray] = dataclasses.field(default_factory=dict)
    fold_count: int = 0
    held: dict[Expression, np.ndarray] = dataclasses.field(default_factory=dict)
    blurs: dict[SiteRows, Blur] = dataclasses.field(default_factory=dict)
    rows: float = 0.0
    dominated: set[Expression] = dataclasses.field(default_factory=set)
    problem: str = ""
    shortfalls: list[str] = dataclasses.field(default_factory=list)


class Finding(NamedTuple):
    """Flags or counts of one site. `why` words the entry at a flat index, for all to read."""

    key: Hashable
    values: ArrayLike
    why: str | Callable[[int], str]
    private: str = ""  # For the site's own log.
    needs_rows: np.ndarray | bool = False  # For counts: where 0 is too few as well.

    def text(self, index: int) -> str:
        return self.why if isinstance(self.why, str) else self.why(index)


Finder: TypeAlias = Callable[[Cohort, SiteRows], Iterable[Finding]]


def name_of(grouping: Sequence[Expression]) -> str:
    return ":".join(factor.text for factor in grouping)


class Cohorts:
    """Find each model's rows, and stop the models that the rows do not suit.

    Attributes:
        site_count: Of all sites, of which this process holds `sites`.
        say: Writes to this site's own log.
        whole: Each site's noise for counts over its whole table.
    """

    def __init__(
        self, factors: Factors, pool: Pool, site_count: int, say: Callable[[str], None]
    ) -> None:
        self.site_count, self.exact, self.whole = site_count, False, dict[SiteRows, Blur]()
        self.factors, self.sites, self.pool, self.say = factors, factors.sites, pool, say
        self.all = [
            Cohort(model, {site: site.complete(model) for site in self.sites})
            for model in factors.models
        ]
        for cohort in self.all:
            cohort.groupings = self._groupings(cohort.model)
            cohort.problem = factors.problem_of(cohort.model) or self._misfit(cohort)
        self.stop_where("whether the rows suit the models", self._unfit_rows)

    @property
    def live(self) -> list[Cohort]:
        return [cohort for cohort in self.all if not cohort.problem]

    def blur(self, exact: bool) -> None:
        """Give each model's rows their secret weights, which are all 1 if the sums are `exact`."""
        sets: dict[Hashable, dict[SiteRows, np.ndarray]] = {c: c.kept for c in self.live}
        sets["whole"] = {site: np.ones(site.rows, bool) for site in self.sites}
        blurs = blurring.for_row_sets(self.sites, sets, self.pool, self.site_count, exact)
        self.exact, self.whole = exact, blurs["whole"]
        for cohort in self.live:
            cohort.blurs = blurs[cohort]

    def size(self, grouping: Grouping) -> int:
        return math.prod(len(self.factors.labels(factor)) for factor in grouping)

    def cell_name(self, grouping: Grouping, cell: int) -> str:
        labels = [self.factors.labels(factor) for factor in grouping]
        places = np.unravel_index(cell, list(map(len, labels)))
        parts = zip(grouping, labels, places, strict=True)
        return " and ".join(f"{factor.text} is {names[i]!r}" for factor, names, i in parts)

    def cells(self, site: SiteRows, grouping: Grouping) -> np.ndarray:
        """Each row's cell, or -1 where it has none."""
        found = np.zeros(site.rows, int)
        for factor in grouping:
            codes, levels = self.factors.codes(site, factor), len(self.factors.labels(factor))
            found = np.where((found < 0) | (codes < 0), -1, found * levels + codes)
        return found

    def counts(self, site: SiteRows, grouping: Grouping, rows: np.ndarray) -> np.ndarray:
        cells = self.cells(site, grouping)[rows]
        return np.bincount(cells[cells >= 0], minlength=self.size(grouping))

    def grouping_of(self, term: Sequence[Expression]) -> Grouping:
        """The factors and the flags within a term."""
        found: list[Expression] = []
        for factor in term:
            is_quantity = self.factors.is_quantity(factor)
            found += filter(self.factors.is_flag, factor.pieces) if is_quantity else [factor]
        return tuple(dict.fromkeys(found))

    def flagged(
        self, about: str, find: Finder, cohorts: Sequence[Cohort]
    ) -> Iterator[tuple[Cohort, str]]:
        """For each cohort, the first thing that any site flags. Nobody learns which site did."""
        local = [{(c, f.key): f for c in cohorts for f in find(c, site)} for site in self.sites]
        values = [{key: finding.values for key, finding in part.items()} for part in local]
        told = set[Cohort]()
        for (cohort, key), flags in any_by_key(self.pool, about, values).items():
            if not flags.any() or cohort in told:
                continue
            told.add(cohort)
            for site, part in zip(self.sites, local, strict=True):
                finding = part[cohort, key]
                if finding.private and np.ravel(finding.values)[flags.argmax()]:
                    self.say(f"{cohort.model.name}: {site.name} {finding.private}.")
            yield cohort, local[0][cohort, key].text(int(flags.argmax()))

    def stop_where(self, about: str, find: Finder) -> bool:
        """Stop each model that some site flags. Returns whether it stopped any."""
        stopped = list(self.flagged(about, find, self.live))
        for cohort, why in stopped:
            cohort.problem = why
        return bool(stopped)

    def _groupings(self, model: Model) -> list[Grouping]:
        response = [(model.response,)] if model.response else []
        singles = [(piece,) for e in model.expressions for piece in self.grouping_of([e])]
        crossed = map(self.grouping_of, (*model.formula.terms, *zip(model.expressions)))
        return list(dict.fromkeys(filter(None, [*response, *singles, *crossed])))

    def _misfit(self, cohort: Cohort) -> str:
        """What the levels alone show to be wrong with a model."""
        model, is_category = cohort.model, self.factors.is_category
        for number in (model.offset, None if model.family.most_classes else model.outcome):
            if number and is_category(number):
                return (
                    f"{number.text} holds categories, where a {model.family.name} model needs"
                    f' numbers. Check the family, or put type = "number" under'
                    f" [columns.{number.columns[0]}] in the plan."
                )
        widths = (self.size(tuple(filter(is_category, term))) for term in model.formula.terms)
        if max(sum(widths), *map(self.size, cohort.groupings), 0) > MOST_COLUMNS:
            return f"Its terms make over {MOST_COLUMNS:,} columns. Merge levels, or drop terms."
        return ""

    def _unfit_rows(self, cohort: Cohort, site: SiteRows) -> Iterator[Finding]:
        model, kept = cohort.model, cohort.kept[site]

        def finding(expression: Expression, bad: np.ndarray, why: str) -> Finding:
            example = str(site.values(expression)[kept][bad][0])[:60] if bad.any() else ""
            private = (
                f"has such rows ({bad.sum():,}), where {expression.text} is {example!r} or the like"
            )
            return Finding((expression, why), bad.any(), f"{expression.text} {why}", private)

        for expression in model.expressions:
            values = site.values(expression)[kept]
            if isinstance(values, pd.Categorical):
                yield finding(
                    expression,
                    self.factors.codes(site, expression)[kept] < 0,
                    "has a level with too few rows for its name to leave, or one of over"
                    f" {LONGEST_NAME} bytes, or over {MOST_LEVELS:,} levels. Only the site that"
                    " holds it is told which. Merge it with another by `levels` in the plan, list"
                    " it in `na`, or take the term out.",
                )
                continue
            fix = "as the logarithm of 0 is not. Correct those rows, or change the formula."
            yield finding(expression, ~np.isfinite(values), f"is not finite in some rows, {fix}")
            if expression == model.response:
                fix = "Say which value is the event, by a comparison such as I(status == 2)."
                why = f"holds other values than 0 and 1. {fix}"
                yield finding(expression, ~np.isin(values, (0, 1)), why)
            elif expression == model.outcome and np.isfinite(least := model.family.least_outcome):
                fix = "Correct those rows, or list the code for a gap in `na`."
                yield finding(expression, values < least, f"is negative in some rows. {fix}")
