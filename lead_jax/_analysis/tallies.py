"""Count each model's rows and levels, and stop one whose counts leave it no estimate."""

from typing import Any

import numpy as np

from lead_jax._analysis.cohorts import Census, Cohort, Grouping
from lead_jax._analysis.expressions import Expression
from lead_jax._analysis.holders import Holder
from lead_jax._analysis.pool import totals
from lead_jax._analysis.results import Descriptive, Fit
from lead_jax._glm.design.targets import FEW_CLASSES


def count(census: Census, aside: dict[Holder, np.ndarray], fits: dict[Cohort, Fit]) -> None:
    """Fills in the rows, the levels that have some, and the descriptives of the factors."""

    def counts(cohort: Cohort, holder: Holder) -> dict[tuple[Cohort, Any], Any]:
        columns, kept = cohort.model.columns, cohort.kept[holder]
        rows = [kept.sum(), (~kept).sum(), (aside[holder] & holder.complete(columns)).sum()]
        gaps = [(~holder.complete([name])).sum() for name in columns]
        cells = {
            (cohort, g): census.counts(holder, g, kept) for g in cohort.groupings if len(g) == 1
        }
        return {(cohort, "rows"): rows, (cohort, "gaps"): gaps, **cells}

    own = [{k: v for c in census.live for k, v in counts(c, h).items()} for h in census.holders]
    pooled = totals(census.pool, "the rows used and dropped, and those of each level", own)
    found = {key: values.astype(int).tolist() for key, values in pooled.items()}
    for cohort in census.live:
        fit, model = fits[cohort], cohort.model
        fit.rows_used, fit.rows_dropped, fit.rows_aside = found[cohort, "rows"]
        fit.gaps = dict(zip(model.columns, found[cohort, "gaps"], strict=True))
        for (factor,) in (grouping for grouping in cohort.groupings if len(grouping) == 1):
            pairs = dict(zip(census.labels(factor), found[cohort, (factor,)], strict=True))
            held = {level: rows for level, rows in pairs.items() if rows}
            fit.descriptives.append(Descriptive(factor.column or factor.text, counts=held))
            if census.is_category(factor):
                fit.levels[factor.text] = list(held)
                _note_empty_levels(census, cohort, factor, pairs)
        if model.response:
            cohort.problem = cohort.problem or _classes(census, cohort, fit, model.response)
    _stop_at_empty_classes(census, fits)


def _note_empty_levels(
    census: Census, cohort: Cohort, factor: Expression, counts: dict[str, int]
) -> None:
    first = next(iter(counts))
    if not counts[first] and census.is_reference(factor, first):
        cohort.problem = f"No row has {factor.text}'s reference, {first!r}. Choose another."
    elif sum(map(bool, counts.values())) == 1 and factor in cohort.model.formula.factors:
        cohort.problem = f"{factor.text} has one level in all rows. Take it out of the model."


def _classes(census: Census, cohort: Cohort, fit: Fit, response: Expression) -> str:
    fit.classes = classes = fit.levels.get(response.text, ["0", "1"])
    listed = ", ".join(map(repr, classes[:8]))
    if len(classes) < 2:
        return f"{response.text} is {listed} in all rows, so there is nothing to explain."
    if len(classes) > (FEW_CLASSES if fit.family == "multinomial" else 2):
        fix = (
            f"Merge them into {FEW_CLASSES} or fewer"
            if len(classes) > FEW_CLASSES
            else ('Use family = "multinomial", or join them by `levels` in the plan')
        )
        return f"{response.text} has {len(classes)} levels: {listed}. {fix}."
    plain = [name.casefold() for name in classes] in (["0", "1"], ["no", "yes"], ["false", "true"])
    if (
        fit.family == "cox"
        and not plain
        and census.plan.declared(response.column).reference is None
    ):
        example = f"event = \"{response.text} == 'LEVEL'\""
        return f"Say which of {listed} is the event, as in {example}."
    return ""


def _stop_at_empty_classes(census: Census, fits: dict[Cohort, Fit]) -> None:
    """A level with no events has an infinite estimate. Flags show that before any step does."""

    def groupings(cohort: Cohort) -> list[Grouping]:
        model = cohort.model
        if model.family == "gaussian":
            return []
        has_level = model.has_intercept or model.family == "cox"
        whole = [
            term
            for term in model.formula.terms
            if all(map(census.is_category, term))
            or (has_level and len(term) == 1 and census.is_flag(term[0]))
        ]
        return [()] if model.penalties else whole

    def held(cohort: Cohort, holder: Holder, grouping: Grouping) -> np.ndarray:
        kept, response = cohort.kept[holder], cohort.model.response
        table = np.zeros((census.size(grouping), census.size((response,)) if response else 2), bool)
        if response:
            classes = census.cells(holder, (response,))
        else:
            classes = (np.asarray(holder.values(cohort.model.outcome)) > 0).astype(int)
        table[census.cells(holder, grouping)[kept], classes[kept]] = True
        return table

    own = [
        {(c, g): held(c, h, g) for c in census.live for g in groupings(c)} for h in census.holders
    ]
    found = totals(census.pool, "whether each level has events", own, flags=True)
    for (cohort, grouping), table in found.items():
        model, classes = cohort.model, fits[cohort].classes
        is_coded = model.response in census.levels
        if model.response and is_coded:
            table = table[:, [census.labels(model.response).index(name) for name in classes]]
        lacking = ~table & table.any(axis=1, keepdims=True)
        lacking[:, 0] &= model.family in ("binomial", "multinomial")
        if lacking.any() and not cohort.problem:
            cell, which = np.argwhere(lacking)[0]
            what = "are no events" if which else "are only events"
            what = f"is no row of {classes[which]!r}" if model.family == "multinomial" else what
            cohort.problem = f"There {what}, so there is nothing to explain."
            if grouping:
                cohort.problem = (
                    f"There {what} where {census.cell_name(grouping, cell)}, so that level's"
                    " estimate would be infinite (separation). Merge it with another level, take"
                    " the term out, or add a penalty such as l2 = 0.01."
                )
