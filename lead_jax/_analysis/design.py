"""A model's matrix at each site, in coordinates that all share and in which Newton is exact."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lead_jax._analysis.cohorts import Cohort, Cohorts
from lead_jax._analysis.factors import positions
from lead_jax._analysis.model_files import design_of
from lead_jax._analysis.results import Fit
from lead_jax._analysis.sites import SiteRows
from lead_jax._formulas import matrix, syntax
from lead_jax._formulas.expressions import Expression
from lead_jax._formulas.terms import INTERCEPT
from lead_jax._glm import likelihoods, whitening
from lead_jax._glm.likelihoods import Cox, Rows, tied_up_to_rounding
from lead_jax._glm.secret_weights import MODEL_SPREAD
from lead_jax._pooling.contract import sum_by_key, symmetric
from lead_jax.data._dataset import limit_array

MOST_PARAMETERS = 500  # For Newton's method.
TOO_LARGE = "Its numbers are too large for a masked sum. Rescale them, as in I(cost / 1e9)."


class Stop(Exception):
    """Why a model is not fitted. All members raise it together."""


@dataclasses.dataclass(frozen=True)
class Whitened:
    """A model's rows, with uncorrelated columns of unit spread.

    Attributes:
        names: Of the terms, as the formula makes them.
        shares: Each site's rows, with the columns z = (x - centre) @ basis and secret weights.
        folds: Of each share's rows.
        to_terms: Takes coefficients on z to coefficients on the terms.
        centre: What was taken off each term.
        constant: The coefficients on z that come nearest to a score of 1 in every row.
        spreads: The standard deviation of each term.
        aliased: For each term that is left out, the earlier ones that make it up.
        rows: The total of the weights.
        mean, variance: Of the outcome, if it is a quantity. For classes, their shares and 1.
        mean_offset: What the offset adds to the score of the model with no term.
    """

    names: list[str]
    shares: list[Rows]
    folds: list[np.ndarray]
    to_terms: np.ndarray
    centre: np.ndarray
    constant: np.ndarray
    spreads: np.ndarray
    aliased: dict[int, list[int]]
    rows: float
    mean: np.ndarray
    mean_offset: float
    variance: float
    is_wide: bool


def columns_of(cohorts: Cohorts, cohort: Cohort, fit: Fit) -> list[matrix.Column]:
    return design_of(cohort.model, fit, cohorts.factors.features).columns


def matrix_of(cohort: Cohort, site: SiteRows, columns: Sequence[matrix.Column]) -> np.ndarray:
    kept, factors = cohort.kept[site], {part.factor for column in columns for part in column.parts}
    limit_array(f"The model {cohort.model.name}", (int(kept.sum()), len(columns)), 8)
    return matrix.build(columns, {f: site.values(f)[kept] for f in factors}, int(kept.sum()))


def label_of(cohort: Cohort) -> str:
    """What a model is, whatever its name. Its own secret weights follow from this."""
    model = cohort.model
    terms = (":".join(sorted(f.text for f in term)) for term in model.formula.terms)
    parts = (
        syntax.unparse(part.tree) for part in (model.outcome, model.event, model.offset) if part
    )
    return " ".join([model.family.name, *parts, "~", *sorted(terms)])


def of(cohorts: Cohorts, cohort: Cohort, fit: Fit, min_cell: int) -> Whitened:
    """It takes two rounds, or three for nearly aliased terms."""
    model, family, columns = cohort.model, cohort.model.family, columns_of(cohorts, cohort, fit)
    names = [column.name for column in columns]
    is_wide = _is_wide(cohort, fit, len(names), min_cell)
    shares, folds = map(
        list, zip(*(_rows(cohort, fit, s, columns) for s in cohorts.sites), strict=True)
    )
    # These sums only choose the coordinates, unless a penalty acts on the columns' spreads.
    weights = [
        share.weights
        * (1 if model.penalties else blur.draws.for_steering("the basis", share.places))
        for share, blur in zip(shares, cohort.blurs.values(), strict=True)
    ]

    def pooled(about: str, local: Sequence[dict[str, object]]) -> dict[str, np.ndarray]:
        sums = sum_by_key(cohorts.pool, f"{model.name}: {about}", local)
        if any(np.isnan(values).any() for values in sums.values()):
            raise Stop(TOO_LARGE)
        return sums

    def first_sums(share: Rows, w: np.ndarray) -> dict[str, object]:
        outcomes = family.outcomes(share, len(fit.classes))
        return {
            "rows": w.sum(),
            "x": w @ share.x,
            "y": outcomes @ w,
            "offset": w @ family.offsets(share),
        }

    first = pooled("the sum of each column", list(map(first_sums, shares, weights)))
    rows, means_of_terms, means = (
        first["rows"],
        first["x"] / first["rows"],
        first["y"] / first["rows"],
    )
    is_centred = (model.has_intercept or family.is_survival) & (np.array(names) != INTERCEPT)
    centre = means_of_terms * is_centred
    for share in shares:
        share.x[:] -= centre

    def gram_of(share: Rows, w: np.ndarray) -> np.ndarray:
        """For Cox, only differences within a risk set count."""
        if family.is_survival:
            products = Cox().hessian(share._replace(weights=w), np.zeros((1, len(names))))
        else:
            products = likelihoods.gram(share.x, w)
        return products[np.triu_indices(len(names))]

    def second_sums(share: Rows, w: np.ndarray) -> dict[str, object]:
        found: dict[str, object] = {"squares": np.einsum("i,ij,ij->j", w, share.x, share.x)}
        if family.has_dispersion:
            found["y"] = w @ np.square(share.y - means[0])
        return found if model.penalties else found | {"gram": gram_of(share, w)}

    second = pooled("sums of the columns' products", list(map(second_sums, shares, weights)))
    squares, counted = second["squares"] / rows, rows * (means[0] if family.is_survival else 1)

    def measured_again(transform: np.ndarray) -> np.ndarray:
        pairs = zip(shares, weights, strict=True)
        local: list[dict[str, object]] = [
            {"gram": gram_of(s._replace(x=s.x @ transform), w)} for s, w in pairs
        ]
        return (
            symmetric(pooled("those products again, for more digits", local)["gram"], len(names))
            / counted
        )

    if model.penalties:
        basis = whitening.standardizing(squares, means_of_terms)
    else:
        gram = symmetric(second["gram"], len(names)) / counted
        basis = whitening.orthonormalizing(gram, squares, centre, measured_again)
    if not basis.matrix.size:
        raise Stop("No term varies among rows that are compared. Check the formula.")
    to_terms = basis.matrix.copy()
    if model.has_intercept:
        to_terms[0] -= centre @ basis.matrix
    for index, share in enumerate(shares):  # One at a time, for the memory.
        shares[index] = share._replace(x=share.x @ basis.matrix)
    is_known = (
        model.has_intercept or not model.penalties
    )  # Only then is the projection this simple.
    return Whitened(
        names=names,
        shares=shares,
        folds=folds,
        to_terms=to_terms,
        centre=centre,
        constant=(means_of_terms - centre) @ basis.matrix * is_known,
        spreads=np.sqrt(squares),
        aliased=basis.aliased,
        rows=float(rows),
        mean=means,
        mean_offset=family.mean_offset(float(first["offset"] / rows)),
        variance=float(second["y"] / rows or 1.0) if family.has_dispersion else 1.0,
        is_wide=is_wide,
    )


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
                " and no offset, give a penalty and open_models = true. Every site must then add"
                " --allow open-models, as its neighbours see its models and its sums."
            )
        return True
    most = cohort.rows / 3 if min_cell > 1 else cohort.rows - 1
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
    model, kept, blur = cohort.model, cohort.kept[site], cohort.blurs[site]

    def numbers(expression: Expression) -> np.ndarray:
        values = site.values(expression)[kept]
        return positions(values, fit.classes) if isinstance(values, pd.Categorical) else values

    y = numbers(model.outcome)
    rows = Rows(
        x=matrix_of(cohort, site, columns),
        y=y,
        offset=numbers(model.offset) if model.offset else np.zeros(len(y)),
        weights=blur.weights * blur.draws.weights(label_of(cohort), MODEL_SPREAD, blur.places),
        places=blur.places,
    )
    folds = cohort.folds.get(site, np.zeros(len(y), int))
    if not model.event:
        return rows, folds
    order = y.argsort(kind="stable")
    return rows._replace(y=np.c_[tied_up_to_rounding(y), numbers(model.event)]).only(order), folds[
        order
    ]
