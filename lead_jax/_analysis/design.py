"""A model's matrix at each holder, in coordinates that all share and in which Newton is exact."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lead_jax._analysis.cohorts import Census, Cohort, positions
from lead_jax._analysis.expressions import Expression
from lead_jax._analysis.formulas import INTERCEPT, Formula
from lead_jax._analysis.holders import Holder
from lead_jax._analysis.pool import totals
from lead_jax._analysis.results import Descriptive, Fit
from lead_jax._glm import newton
from lead_jax._glm.likelihoods import Cox, Rows
from lead_jax._glm.pool import symmetric
from lead_jax.data._dataset import limit_array

MOST_PARAMETERS = 500  # For Newton's method.


class Stop(Exception):
    """Why a model is not fitted. All members raise it together."""


@dataclasses.dataclass(frozen=True)
class Design:
    """
    Attributes:
        shares: With the columns z = (x - centre) @ basis.
        folds: Of each share's rows.
        to_terms: Takes weights on z to weights on the terms.
        spreads: The standard deviation of each term.
        aliased: For each term that is left out, the earlier ones that make it up.
        mean, variance: Of the outcome, if it is a quantity. For classes, their shares and 1.
    """

    names: list[str]
    shares: list[Rows]
    folds: list[np.ndarray]
    to_terms: np.ndarray
    spreads: np.ndarray
    aliased: dict[int, list[int]]
    mean: np.ndarray
    variance: float
    is_wide: bool


def matrix_of(
    formula: Formula, holder: Holder, levels: Mapping[str, list[str]], rows: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    values = {own: holder.values(own)[rows] for own in formula.factors}
    for own, column in values.items():
        if isinstance(column, pd.Categorical):
            names = levels[own.text]
            values[own] = pd.Categorical.from_codes(positions(column, names), names)
    return formula.matrix(values, int(rows.sum()))


def of(census: Census, cohort: Cohort, fit: Fit, least: int) -> Design:
    """It takes two rounds, and adds the means and spreads to the descriptives."""
    model, holders, rows, is_cox = cohort.model, census.holders, fit.rows_used, fit.family == "cox"
    names = matrix_of(model.formula, holders[0], fit.levels, np.zeros(holders[0].rows, bool))[1]
    names = names[is_cox:]
    is_wide = _is_wide(cohort, fit, len(names), least)
    counted = {row.name for row in fit.descriptives}
    shown = [c for c in model.variables if not (census.is_category(c) or c.text in counted)]
    parts = [_rows(census, cohort, fit, holder, len(names)) for holder in holders]
    shares, folds = [share for share, _ in parts], [fold for _, fold in parts]
    del parts  # Or it would keep each share alive after it is replaced below.

    def others(holder: Holder, share: Rows) -> list[np.ndarray]:
        columns = [np.asarray(holder.values(own))[cohort.kept[holder]] for own in shown]
        if is_cox:
            return [*columns, share.y[:, 1]]
        return [
            *columns,
            *(share.y == np.arange(len(fit.classes))[:, None] if fit.classes else [share.y]),
        ]

    own = [
        {"x": share.x.sum(axis=0), "others": [column.sum() for column in others(holder, share)]}
        for holder, share in zip(holders, shares, strict=True)
    ]
    sums = _finite(totals(census.pool, f"{model.name}: the sum of each column", own))
    centre, means = sums["x"] / rows, sums["others"] / rows
    means_of_terms = centre
    centre = centre * (model.has_intercept or is_cox) * (np.array(names) != INTERCEPT)
    for share in shares:
        share.x[:] -= centre

    def products(holder: Holder, share: Rows) -> dict[str, object]:
        columns = zip(others(holder, share), means, strict=True)
        found: dict[str, object] = {
            "others": [np.square(column - mean).sum() for column, mean in columns]
        }
        squares = np.einsum("ij,ij->j", share.x, share.x)
        if model.penalties:
            return found | {"squares": squares}
        start = np.zeros((1, len(names)))  # For Cox, only differences within a risk set count.
        gram = Cox().derivatives(share, start, False).hessian if is_cox else share.x.T @ share.x
        return found | {"squares": squares, "gram": gram[np.triu_indices(len(names))]}

    own = list(map(products, holders, shares))
    second = _finite(totals(census.pool, f"{model.name}: sums of the columns' products", own))
    spreads, squares = np.sqrt(second["others"] / max(rows - 1, 1)), second["squares"] / rows
    fit.descriptives += map(Descriptive, (c.text for c in shown), means.tolist(), spreads.tolist())
    if model.penalties:
        constant = squares <= np.square(1e-13 * means_of_terms)
        matrix = np.diag(1 / np.sqrt(np.where(constant, 1, squares)))[:, ~constant]
        basis = newton.Basis(matrix, {int(j): [] for j in np.flatnonzero(constant)})
    else:
        gram = symmetric(second["gram"], len(names)) / (rows * (means[-1] if is_cox else 1))
        basis = newton.whitening(gram, squares)
    if not basis.matrix.size:
        raise Stop("No term varies among rows that are compared. Check the formula.")
    to_terms = basis.matrix.copy()
    if model.has_intercept:
        to_terms[0] -= centre @ basis.matrix
    for index, share in enumerate(shares):  # One at a time, for the memory.
        shares[index] = share._replace(x=share.x @ basis.matrix)
    variance = (spreads[-1] ** 2 or 1.0) if fit.family == "gaussian" else 1.0
    about = to_terms, np.sqrt(squares), basis.aliased, means[len(shown) :], variance, is_wide
    return Design(names, shares, folds, *about)


def _is_wide(cohort: Cohort, fit: Fit, columns: int, least: int) -> bool:
    model, keys = cohort.model, cohort.model.keys
    parameters = columns * max(1, len(fit.classes) - 1)
    if not columns:
        raise Stop("It has no term. Add one to the formula.")
    if parameters > MOST_PARAMETERS:
        suits = model.family in ("gaussian", "binomial", "multinomial") and model.has_intercept
        if not (suits and model.penalties and keys.open_models) or model.offset:
            raise Stop(
                f"It has {parameters:,} parameters, and masked sums take {MOST_PARAMETERS}. Use"
                " fewer terms. Or, for a gaussian, binomial or multinomial model with an intercept"
                " and no offset, give a penalty and open_models = true, which accepts that a site's"
                " neighbours see its models and its sums."
            )
    elif (
        parameters > (fit.rows_used / 3 if least > 1 else fit.rows_used - 1)
        and not keys.open_models
    ):
        raise Stop(
            f"It has {parameters:,} parameters for {fit.rows_used:,} rows, and so many sums would"
            " give the rows away. Use fewer terms than a third of the rows."
        )
    return parameters > MOST_PARAMETERS


def _rows(
    census: Census, cohort: Cohort, fit: Fit, holder: Holder, columns: int
) -> tuple[Rows, np.ndarray]:
    model, kept = cohort.model, cohort.kept[holder]
    limit_array(f"The model {model.name}", (kept.sum(), columns), 8)

    def numbers(own: Expression) -> np.ndarray:
        values = holder.values(own)[kept]
        return positions(values, fit.classes) if isinstance(values, pd.Categorical) else values

    x, y = matrix_of(model.formula, holder, fit.levels, kept)[0], numbers(model.outcome)
    offset = numbers(model.offset) if model.offset else np.zeros(len(y))
    folds = cohort.folds.get(holder, np.zeros(len(y), int))
    if not model.event:
        return Rows(np.require(x, requirements="W"), y, offset), folds
    order = y.argsort(kind="stable")
    return Rows(x[:, 1:], np.c_[y, numbers(model.event)], offset).only(order), folds[order]


def _finite(sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if any(np.isnan(values).any() for values in sums.values()):
        raise Stop("Its numbers are too large for a masked sum. Rescale them, as in I(cost / 1e9).")
    return sums
