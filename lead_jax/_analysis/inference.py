"""Standard errors, intervals, p-values and the measures of fit, from the pooled derivatives."""

import numpy as np
from scipy import linalg, special

from lead_jax._analysis.design import Whitened
from lead_jax._analysis.plan import Model
from lead_jax._analysis.results import Coefficient, Fit
from lead_jax._formulas.terms import INTERCEPT
from lead_jax._glm.likelihoods import Derivatives
from lead_jax._glm.regressions import Regression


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


def covariances(
    design: Whitened, found: Derivatives, dispersion: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of the estimates on the terms: the model's own, and the sandwich."""
    outputs = len(found.gradient) // design.to_terms.shape[1]
    to_terms = np.kron(np.eye(outputs), design.to_terms)
    bread = linalg.solve(found.hessian, to_terms.T, assume_a="pos").T
    return dispersion * bread @ to_terms.T, bread @ found.scatter @ bread.T


@np.errstate(all="ignore")
def infer(
    model: Model,
    design: Whitened,
    fit: Fit,
    weights: np.ndarray,
    found: Derivatives,
    omitted: float,
) -> None:
    """Fill in the fit. `omitted` is what the loss lacks of the negative log-likelihood."""
    family, rows, size, loss = model.family, fit.rows_used, weights.size, float(found.loss)
    by_t, freedom = family.has_dispersion, rows - size
    dispersion = 2 * loss / freedom if by_t else 1.0
    errors = (
        np.sqrt(matrix.diagonal().clip(0)) for matrix in covariances(design, found, dispersion)
    )
    quantile = special.stdtrit(freedom, 0.975) if by_t else special.ndtri(0.975)
    fit.coefficients = estimates(design, fit, weights)
    for row, by_model, by_sandwich in zip(fit.coefficients, *errors, strict=True):
        if row.estimate is None:
            continue
        error = by_sandwich if model.keys.errors == "sandwich" else by_model
        row.model_std_error, row.sandwich_std_error = float(by_model), float(by_sandwich)
        row.std_error, half_width = float(error), float(quantile * error)
        row.ci_low, row.ci_high = row.estimate - half_width, row.estimate + half_width
        tail = -abs(row.estimate / error)
        row.p_value = float(2 * (special.stdtr(freedom, tail) if by_t else special.ndtr(tail)))
    likelihood = family.log_likelihood(loss + omitted, rows)
    measures = {
        "parameters": size,
        "log_likelihood": likelihood,
        "deviance": 2 * loss,
        "aic": 2 * (size + family.has_dispersion) - 2 * likelihood,  # The variance counts, as in R.
    }
    if family.has_dispersion:
        measures["residual_sd"] = dispersion**0.5
    fit.statistics |= {name: float(value) for name, value in measures.items() if np.isfinite(value)}
