"""Standard errors, intervals, p-values and the measures of fit, from one last round of sums.

No Hessian is sent at the estimates, as its thin entries would show single rows. For a direction u
near H⁻¹e, the variance eᵀH⁻¹e is (eᵀu)² / uᵀHu but for an error of the second order. The steps'
blurred Hessian gives u, so one sum is enough for each term.
"""

import secrets

import numpy as np
from scipy import linalg, special

from lead_jax._analysis.blurring import Blur
from lead_jax._analysis.cohorts import Cohort
from lead_jax._analysis.design import TOO_LARGE, Stop, Whitened
from lead_jax._analysis.results import Coefficient, Fit
from lead_jax._formulas.terms import INTERCEPT
from lead_jax._glm.likelihoods import Likelihood, Rows
from lead_jax._glm.newton import Solution
from lead_jax._glm.regressions import Regression
from lead_jax._glm.secret_weights import RESULT_SPREAD
from lead_jax._pooling.contract import Pool, sum_by_key

_ON_ONE_ROW = "its sandwich error rests on one row"


def estimates(design: Whitened, fit: Fit, weights: np.ndarray) -> list[Coefficient]:
    """A row for each term, and in a multinomial model for each class in turn."""
    on_terms = weights @ design.to_terms.T
    if len(weights) == len(fit.classes):  # With a penalty, every class has weights of its own.
        on_terms = on_terms[1:] - on_terms[0]
    outcomes = fit.classes[1:] if fit.regression.most_classes > 2 else [""]
    return [
        Coefficient(name, outcome, note="aliased")
        if index in design.aliased
        else Coefficient(name, outcome, value)
        for outcome, values in zip(outcomes, on_terms.tolist(), strict=True)
        for index, (name, value) in enumerate(zip(design.names, values, strict=True))
    ]


def aliased_in_words(design: Whitened, family: Regression) -> list[str]:
    def why(makers: list[int]) -> str:
        if names := [design.names[j] for j in makers if design.names[j] != INTERCEPT]:
            return f"is a combination of {', '.join(names[:6])}"
        return "is constant within each site" if family.is_survival else "is the same in all rows"

    return [
        f"{design.names[index]} {why(makers)} (aliased), so it has no estimate, and the others are"
        " those of the model without it. Take it out, or merge the levels that have no rows."
        for index, makers in design.aliased.items()
    ]


@np.errstate(all="ignore")
def infer(
    cohort: Cohort,
    design: Whitened,
    fit: Fit,
    likelihood: Likelihood,
    solution: Solution,
    pool: Pool,
    exact: bool,
) -> None:
    """Fill in the fit. Unless the sums are `exact`, only the kind of error that is asked for."""
    model, coefficients = cohort.model, solution.coefficients
    assert solution.hessian is not None
    to_terms = np.kron(np.eye(len(coefficients)), design.to_terms)
    directions = linalg.solve(solution.hessian, to_terms.T, assume_a="pos")
    rough = np.einsum("ij,ji->i", to_terms, directions)  # The variances by the steps' Hessian.
    directions /= np.sqrt(np.where(rough > 0, rough, 1))  # So that the sums are near 1.
    wants_sandwich = model.keys.errors == "sandwich"

    def local(rows: Rows, blur: Blur) -> dict[str, object]:
        hessian = likelihood.hessian(rows, coefficients)
        sums: dict[str, object] = {
            "rows": rows.weights.sum(),
            "rows of the set": blur.weights.sum(),
            "loss": [likelihood.loss(rows, coefficients), model.family.omitted_loss(rows)],
            "curvatures": np.einsum("ij,ij->j", directions, hessian @ directions),
        }
        if model.family.is_survival:
            sums["score"] = rows.weights @ rows.x @ coefficients[0]
        if exact or wants_sandwich:
            sums |= _scatter(likelihood, rows, solution, directions, exact)
        return sums

    about = f"{model.name}: the loss at the estimates, and one sum for each standard error"
    sums = sum_by_key(pool, about, list(map(local, design.shares, cohort.blurs.values())))
    if np.isnan(sums["rows"]):
        raise Stop(TOO_LARGE)
    rows, (loss, omitted) = float(sums["rows"]), sums["loss"].tolist()
    family, freedom = model.family, rows - coefficients.size
    dispersion = 2 * loss / freedom if family.has_dispersion else 1.0
    by_model = np.sqrt(dispersion * rough / sums["curvatures"])
    by_sandwich = np.full(len(rough), np.nan)
    if "scatter" in sums:
        by_sandwich = np.sqrt(rough * sums["scatter"]) / sums["curvatures"]
        by_sandwich[sums["on one row"] > 0] = np.nan
    # Weights move an estimate by a share of its true error, which overdispersion makes larger.
    true_errors = by_model * np.sqrt(family.overdispersion(2 * loss / freedom))
    moved = np.where(np.isnan(by_sandwich), true_errors, by_sandwich) * RESULT_SPREAD

    fit.coefficients = estimates(design, fit, coefficients)
    for index, row in enumerate(fit.coefficients):
        if row.estimate is None:
            continue
        errors = (
            float(e[index]) if np.isfinite(e[index]) else None for e in (by_model, by_sandwich)
        )
        row.model_std_error, row.sandwich_std_error = errors
        row.weight_error = None if exact else float(moved[index])
        row.std_error = row.sandwich_std_error if wants_sandwich else row.model_std_error
        if row.std_error is not None:
            _add_interval(row, freedom if family.has_dispersion else np.inf)
        elif wants_sandwich:
            row.note = _ON_ONE_ROW
            cohort.shortfalls.append(
                f"{row.term} has no standard error, as {_ON_ONE_ROW} and would show it. Merge"
                ' levels, or use errors = "model".'
            )
    if "score" in sums:
        at_the_centre = design.centre @ design.to_terms @ coefficients[0]
        fit.mean_score = float(at_the_centre + sums["score"] / rows)
    # Models on the same rows get one total weight, so that their likelihoods can be compared.
    scale = float(sums["rows of the set"]) / rows
    log_likelihood = family.log_likelihood(scale * (loss + omitted), scale * rows)
    measures = {
        "parameters": coefficients.size,
        "log_likelihood": log_likelihood,
        "deviance": 2 * scale * loss,
        # The variance counts as a parameter, as in R.
        "aic": 2 * (coefficients.size + family.has_dispersion) - 2 * log_likelihood,
    }
    if family.has_dispersion:
        measures["residual_sd"] = dispersion**0.5
    fit.statistics |= {name: float(value) for name, value in measures.items() if np.isfinite(value)}


def _scatter(
    likelihood: Likelihood, rows: Rows, solution: Solution, directions: np.ndarray, exact: bool
) -> dict[str, np.ndarray]:
    """The sum of the squares of the rows' gradients in each direction.

    Where one row holds nearly all of this site's sum, and much of what the model expects of all
    sites, a huge random number takes its place. The total then says nothing.
    """
    total, largest = np.zeros((2, directions.shape[1]))
    for gradients in likelihood.row_gradients(rows, solution.coefficients):
        squares = np.square(gradients @ directions)
        total, largest = total + squares.sum(axis=0), np.maximum(largest, squares.max(0, initial=0))
    on_one_row = (largest > 0.9 * total) & (largest > solution.dispersion / 2) & (not exact)
    random = np.frombuffer(secrets.token_bytes(8 * len(total)), np.uint64) + 2.0**60
    return {
        "scatter": np.where(on_one_row, random * 2.0**40, total),
        "on one row": on_one_row * random,
    }


def _add_interval(row: Coefficient, freedom: float) -> None:
    """By the t distribution, which with infinite degrees of freedom is the normal one."""
    assert row.estimate is not None
    assert row.std_error is not None
    half_width = float(special.stdtrit(freedom, 0.975) * row.std_error)
    row.ci_low, row.ci_high = row.estimate - half_width, row.estimate + half_width
    row.p_value = float(2 * special.stdtr(freedom, -abs(np.divide(row.estimate, row.std_error))))
