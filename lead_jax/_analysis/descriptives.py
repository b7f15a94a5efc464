"""The means and standard deviations of each model's columns, under its secret weights."""

import numpy as np

from lead_jax._analysis import readers
from lead_jax._analysis.cohorts import Cohort, Cohorts
from lead_jax._analysis.results import Descriptive, Fit
from lead_jax._analysis.sites import SiteRows
from lead_jax._formulas.expressions import Expression
from lead_jax._pooling.contract import sum_by_key


def described(cohorts: Cohorts, cohort: Cohort) -> list[Expression]:
    """The quantities that the model's terms and outcome are made of. Flags have counts instead."""
    factors = cohorts.factors
    numeric = (e for e in cohort.model.expressions if not (e.is_condition or e.tolerates_gaps))
    columns = map(Expression.of_column, dict.fromkeys(n for e in numeric for n in e.columns))
    levels = {factor.column for grouping in cohort.groupings for factor in grouping}
    return [c for c in columns if not (factors.is_category(c) or c.column in levels)]


def describe(cohorts: Cohorts, fits: dict[Cohort, Fit]) -> None:
    """Add them to the fits, in two rounds. Nothing is sent of a column that two rows dominate."""
    sent = [
        (c, column)
        for c in cohorts.live
        for column in described(cohorts, c)
        if column not in c.dominated
    ]

    def values(cohort: Cohort, column: Expression, site: SiteRows) -> tuple[np.ndarray, np.ndarray]:
        return site.numbers(column)[cohort.kept[site]], cohort.blurs[site].weights

    def sums(x: np.ndarray, weights: np.ndarray) -> list[float]:
        return [weights @ x, weights.sum()]

    local = [{key: sums(*values(*key, site)) for key in sent} for site in cohorts.sites]
    first = sum_by_key(cohorts.pool, "the weighted sum of each column that is described", local)
    means = {key: np.nan_to_num(total / weight) for key, (total, weight) in first.items()}

    def squares(x: np.ndarray, weights: np.ndarray, mean: float) -> float:
        return weights @ np.square(x - mean)

    second = [{k: squares(*values(*k, site), means[k]) for k in sent} for site in cohorts.sites]
    pooled = sum_by_key(cohorts.pool, "the weighted squares about those means", second)
    for cohort in cohorts.live:
        for column in described(cohorts, cohort):
            row, key = Descriptive(column.text), (cohort, column)
            if key in pooled and np.isfinite([*first[key], pooled[key]]).all():
                rows = first[key][1]
                row.mean, row.sd = readers.mean_and_sd(
                    means[key], np.sqrt(pooled[key] / max(rows - 1, 1)), rows
                )
            fits[cohort].descriptives.append(row)
