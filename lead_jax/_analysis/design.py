"""A model's matrix at each site, in coordinates that all share and in which Newton is exact."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lead_jax._analysis.cohorts import Cohort, Cohorts
from lead_jax._analysis.factors import positions
from lead_jax._analysis.model_files import design_of
from lead_jax._analysis.results import Descriptive, Fit
from lead_jax._analysis.sites import SiteRows
from lead_jax._formulas import matrix
from lead_jax._formulas.expressions import Expression
from lead_jax._formulas.terms import INTERCEPT
from lead_jax._glm import whitening
from lead_jax._glm.likelihoods import Cox, Rows, tied_up_to_rounding
from lead_jax._pooling.contract import sum_by_key, symmetric
from lead_jax.data._dataset import limit_array

MOST_PARAMETERS = 500  # For Newton's method.


class Stop(Exception):
    """Why a model is not fitted. All members raise it together."""


@dataclasses.dataclass(frozen=True)
class Whitened:
    """A model's rows, with uncorrelated columns of unit spread.

    Attributes:
        names: Of the terms, as the formula makes them.
        shares: Each site's rows, with the columns z = (x - centre) @ basis.
        folds: Of each share's rows.
        to_terms: Takes weights on z to weights on the terms.
        centre, spreads: The mean and the standard deviation of each term.
        aliased: For each term that is left out, the earlier ones that make it up.
        mean, variance: Of the outcome, if it is a quantity. For classes, their shares and 1.
    """

    names: list[str]
    shares: list[Rows]
    folds: list[np.ndarray]
    to_terms: np.ndarray
    centre: np.ndarray
    spreads: np.ndarray
    aliased: dict[int, list[int]]
    mean: np.ndarray
    variance: float
    is_wide: bool


def of(cohorts: Cohorts, cohort: Cohort, fit: Fit, min_cell: int) -> Whitened:
    """It takes two rounds, or three for nearly aliased terms. It adds to the descriptives."""
    model, sites, rows, family = cohort.model, cohorts.sites, fit.rows_used, cohort.model.family
    columns = design_of(model, fit, cohorts.factors.features).columns
    names = [column.name for column in columns]
    is_wide = _is_wide(cohort, fit, len(names), min_cell)
    shown = _described(cohorts, cohort, fit)
    shares, folds = map(
        list, zip(*(_rows(cohort, fit, site, columns) for site in sites), strict=True)
    )

    def summarized(site: SiteRows, share: Rows) -> list[np.ndarray]:
        """The columns that are described, and then the outcome or each of its classes."""
        described = [site.numbers(column)[cohort.kept[site]] for column in shown]
        if family.is_survival:
            return [*described, share.y[:, 1]]
        outcomes = share.y == np.arange(len(fit.classes))[:, None] if fit.classes else [share.y]
        return [*described, *outcomes]

    def pooled(about: str, local: list[dict[str, object]]) -> dict[str, np.ndarray]:
        sums = sum_by_key(cohorts.pool, f"{model.name}: {about}", local)
        if any(np.isnan(values).any() for values in sums.values()):
            raise Stop(
                "Its numbers are too large for a masked sum. Rescale them, as in I(cost / 1e9)."
            )
        return sums

    def first_sums(site: SiteRows, share: Rows) -> dict[str, object]:
        return {"x": share.x.sum(axis=0), "others": [c.sum() for c in summarized(site, share)]}

    sums = pooled("the sum of each column", list(map(first_sums, sites, shares)))
    means_of_terms, means = sums["x"] / rows, sums["others"] / rows
    is_centred = (model.has_intercept or family.is_survival) & (np.array(names) != INTERCEPT)
    centre = means_of_terms * is_centred
    for share in shares:
        share.x[:] -= centre

    def gram_of(share: Rows) -> np.ndarray:
        """For Cox, only differences within a risk set count."""
        start = np.zeros((1, len(names)))
        gram = (
            Cox().derivatives(share, start, False).hessian
            if family.is_survival
            else share.x.T @ share.x
        )
        return gram[np.triu_indices(len(names))]

    def second_sums(site: SiteRows, share: Rows) -> dict[str, object]:
        pairs = zip(summarized(site, share), means, strict=True)
        found: dict[str, object] = {"others": [np.square(c - mean).sum() for c, mean in pairs]}
        found["squares"] = np.einsum("ij,ij->j", share.x, share.x)
        return found if model.penalties else found | {"gram": gram_of(share)}

    second = pooled("sums of the columns' products", list(map(second_sums, sites, shares)))
    spreads, squares = np.sqrt(second["others"] / max(rows - 1, 1)), second["squares"] / rows
    fit.descriptives += map(Descriptive, (c.text for c in shown), means.tolist(), spreads.tolist())
    weight = rows * (means[-1] if family.is_survival else 1)  # For Cox, the events count.

    def measured_again(transform: np.ndarray) -> np.ndarray:
        local: list[dict[str, object]] = [
            {"gram": gram_of(s._replace(x=s.x @ transform))} for s in shares
        ]
        triangle = pooled("those products again, for more digits", local)["gram"]
        return symmetric(triangle, len(names)) / weight

    if model.penalties:
        basis = whitening.standardizing(squares, means_of_terms)
    else:
        gram = symmetric(second["gram"], len(names)) / weight
        basis = whitening.orthonormalizing(gram, squares, centre, measured_again)
    if not basis.matrix.size:
        raise Stop("No term varies among rows that are compared. Check the formula.")
    to_terms = basis.matrix.copy()
    if model.has_intercept:
        to_terms[0] -= centre @ basis.matrix
    for index, share in enumerate(shares):  # One at a time, for the memory.
        shares[index] = share._replace(x=share.x @ basis.matrix)
    return Whitened(
        names=names,
        shares=shares,
        folds=folds,
        to_terms=to_terms,
        centre=means_of_terms,
        spreads=np.sqrt(squares),
        aliased=basis.aliased,
        mean=means[len(shown) :],
        variance=(spreads[-1] ** 2 or 1.0) if family.has_dispersion else 1.0,
        is_wide=is_wide,
    )


def _described(cohorts: Cohorts, cohort: Cohort, fit: Fit) -> list[Expression]:
    """The columns that get a mean. One with gaps among the model's own rows gets none."""
    counted = {row.name for row in fit.descriptives}
    return [
        column
        for column in cohort.model.variables
        if not (cohorts.factors.is_category(column) or column.text in counted)
        and (column.text in cohort.model.columns_with_no_gap or not fit.gaps[column.text])
    ]


def _is_wide(cohort: Cohort, fit: Fit, columns: int, min_cell: int) -> bool:
    model, open_models = cohort.model, cohort.model.keys.open_models
    parameters = columns * max(1, len(fit.classes) - 1)
    if not columns:
        raise Stop("It has no term. Add one to the formula.")
    if parameters > MOST_PARAMETERS:
        suits = model.family.may_be_wide and model.has_intercept and not model.offset
        if not (suits and model.penalties and open_models):
            raise Stop(
                f"It has {parameters:,} parameters, and masked sums take {MOST_PARAMETERS}. Use"
                " fewer terms. Or, for a gaussian, binomial or multinomial model with an intercept"
                " and no offset, give a penalty and open_models = true, which accepts that a site's"
                " neighbours see its models and its sums."
            )
        return True
    most = fit.rows_used / 3 if min_cell > 1 else fit.rows_used - 1
    if parameters > most and not open_models:
        raise Stop(
            f"It has {parameters:,} parameters for {fit.rows_used:,} rows, and so many sums would"
            " give the rows away. Use fewer terms than a third of the rows."
        )
    return False


def _rows(
    cohort: Cohort, fit: Fit, site: SiteRows, columns: Sequence[matrix.Column]
) -> tuple[Rows, np.ndarray]:
    """A site's rows for the likelihood, and the fold of each."""
    model, kept = cohort.model, cohort.kept[site]
    count = int(kept.sum())
    limit_array(f"The model {model.name}", (count, len(columns)), 8)

    def numbers(expression: Expression) -> np.ndarray:
        values = site.values(expression)[kept]
        return positions(values, fit.classes) if isinstance(values, pd.Categorical) else values

    x = matrix.build(columns, {f: site.values(f)[kept] for f in model.formula.factors}, count)
    y, offset = numbers(model.outcome), numbers(model.offset) if model.offset else np.zeros(count)
    folds = cohort.folds.get(site, np.zeros(count, int))
    if not model.event:
        return Rows(x, y, offset, np.ones(count)), folds
    times, order = tied_up_to_rounding(y), y.argsort(kind="stable")
    return Rows(x, np.c_[times, numbers(model.event)], offset, np.ones(count)).only(order), folds[
        order
    ]
