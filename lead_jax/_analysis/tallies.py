"""Count each model's rows and levels, and stop one whose counts leave it no estimate."""

from typing import Any

import numpy as np

from lead_jax._analysis.cohorts import Cohort, Cohorts, Grouping
from lead_jax._analysis.results import Descriptive, Fit
from lead_jax._analysis.sites import SiteRows
from lead_jax._formulas.expressions import Expression, are_truths
from lead_jax._pooling.contract import any_by_key, sum_by_key


def count(cohorts: Cohorts, aside: dict[SiteRows, np.ndarray], fits: dict[Cohort, Fit]) -> None:
    """Fill in the rows, the levels that have some, and the descriptives of the factors."""
    factors = cohorts.factors

    def counts(cohort: Cohort, site: SiteRows) -> dict[tuple[Cohort, Any], Any]:
        model, kept = cohort.model, cohort.kept[site]
        rows = [kept.sum(), (~kept).sum(), (aside[site] & site.complete(model)).sum()]
        gaps = [site.gaps(Expression.of_column(name)).sum() for name in model.columns]
        cells = {
            (cohort, g): cohorts.counts(site, g, kept) for g in cohort.groupings if len(g) == 1
        }
        return {(cohort, "rows"): rows, (cohort, "gaps"): gaps, **cells}

    local = [{k: v for c in cohorts.live for k, v in counts(c, s).items()} for s in cohorts.sites]
    pooled = sum_by_key(cohorts.pool, "the rows used and dropped, and those of each level", local)
    found = {key: values.astype(int).tolist() for key, values in pooled.items()}
    for cohort in cohorts.live:
        fit, model = fits[cohort], cohort.model
        fit.rows_used, fit.rows_dropped, fit.rows_aside = found[cohort, "rows"]
        fit.gaps = dict(zip(model.columns, found[cohort, "gaps"], strict=True))
        for (factor,) in (grouping for grouping in cohort.groupings if len(grouping) == 1):
            by_level = dict(zip(factors.labels(factor), found[cohort, (factor,)], strict=True))
            held = {level: rows for level, rows in by_level.items() if rows}
            name = factor.column or Expression(factor.body).text
            if name not in (row.name for row in fit.descriptives):
                fit.descriptives.append(Descriptive(name, counts=held))
            if factors.is_category(factor) and factor in model.expressions:
                fit.levels[factor.text] = list(held)
                cohort.problem = cohort.problem or _empty_levels(cohorts, cohort, factor, by_level)
        if model.response:
            cohort.problem = cohort.problem or _classes(cohorts, cohort, fit, model.response)
    _stop_at_empty_classes(cohorts, fits)


def _empty_levels(
    cohorts: Cohorts, cohort: Cohort, factor: Expression, rows: dict[str, int]
) -> str:
    reference = cohorts.factors.reference_of(factor, list(rows))
    if reference and not rows[reference]:
        return f"No row has {factor.text}'s reference, {reference!r}. Choose another."
    if sum(map(bool, rows.values())) == 1 and factor in cohort.model.formula.factors:
        return f"{factor.text} has one level in all rows. Take it out of the model."
    return ""


def _classes(cohorts: Cohorts, cohort: Cohort, fit: Fit, response: Expression) -> str:
    """Fill in the outcome's classes and its event. Returns why they do not suit, if they do not."""
    family = cohort.model.family
    fit.classes = classes = fit.levels.get(response.text, ["0", "1"])
    listed, most = ", ".join(map(repr, classes[:8])), family.most_classes or 2
    if len(classes) < 2:
        return f"{response.text} is {listed} in all rows, so there is nothing to explain."
    if len(classes) > most:
        fix = 'Use family = "multinomial", or join them by `levels` in the plan'
        if most > 2:
            fix = f"Merge them into {most} or fewer"
        return f"{response.text} has {len(classes)} levels: {listed}. {fix}."
    is_labelled = response.column and "labels_a_flag" in cohorts.factors.features[response.column]
    is_plain = classes == ["0", "1"] or are_truths(classes) or is_labelled
    has_reference = cohorts.factors.reference_of(response, classes)
    if family.is_survival and not (is_plain or has_reference):
        example = f"event = \"{response.text} == 'LEVEL'\""
        return f"Say which of {listed} is the event, as in {example}."
    if most == 2:
        name = Expression(response.body).text
        level = repr(classes[1]) if response.text in fit.levels else "1"
        fit.event = name if response.is_condition else f"{name} is {level}"
    return ""


def _stop_at_empty_classes(cohorts: Cohorts, fits: dict[Cohort, Fit]) -> None:
    """A level with no events has an infinite estimate. Flags show that before any step does."""
    factors = cohorts.factors

    def groupings(cohort: Cohort) -> list[Grouping]:
        model = cohort.model
        if not model.family.has_events:
            return []
        whole = [
            term
            for term in model.formula.terms
            if all(map(factors.is_category, term))
            or (() in model.formula.terms and len(term) == 1 and factors.is_flag(term[0]))
        ]
        return [()] if model.penalties else whole

    def held(cohort: Cohort, site: SiteRows, grouping: Grouping) -> np.ndarray:
        kept, response = cohort.kept[site], cohort.model.response
        table = np.zeros(
            (cohorts.size(grouping), cohorts.size((response,)) if response else 2), bool
        )
        if response:
            classes = cohorts.cells(site, (response,))
        else:
            classes = (site.numbers(cohort.model.outcome) > 0).astype(int)
        table[cohorts.cells(site, grouping)[kept], classes[kept]] = True
        return table

    local = [
        {(c, g): held(c, site, g) for c in cohorts.live for g in groupings(c)}
        for site in cohorts.sites
    ]
    found = any_by_key(cohorts.pool, "whether each level has events", local)
    for (cohort, grouping), table in found.items():
        model, classes = cohort.model, fits[cohort].classes
        if model.response and model.response in factors.levels:
            table = table[:, [factors.labels(model.response).index(name) for name in classes]]
        lacking = ~table & table.any(axis=1, keepdims=True)
        lacking[:, 0] &= model.family.most_classes > 0  # Counts and times may be all events.
        if lacking.any() and not cohort.problem:
            cell, which = np.argwhere(lacking)[0]
            what = "are no events" if which else "are only events"
            if model.family.most_classes > 2:
                what = f"is no row of {classes[which]!r}"
            cohort.problem = f"There {what}, so there is nothing to explain."
            if grouping:
                cohort.problem = (
                    f"There {what} where {cohorts.cell_name(grouping, cell)}, so that level's"
                    " estimate would be infinite (separation). Merge it with another level, take"
                    " the term out, or add a penalty such as l2 = 0.01."
                )
