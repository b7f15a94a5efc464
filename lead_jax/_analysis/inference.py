"""Standard errors, intervals, p-values and the measures of fit, from the pooled derivatives."""

import numpy as np
from scipy import linalg, special

from lead_jax._analysis.design import Design
from lead_jax._analysis.formulas import INTERCEPT
from lead_jax._analysis.results import Coefficient, Fit
from lead_jax._glm.likelihoods import Derivatives


def estimates(design: Design, fit: Fit, weights: np.ndarray) -> list[Coefficient]:
    """A row for each term, and in a multinomial model for each class in turn."""
    on_terms = weights @ design.to_terms.T
    if len(weights) == len(fit.classes):  # With a penalty, every class has weights of its own.
        on_terms = on_terms[1:] - on_terms[0]
    outcomes = fit.classes[1:] if fit.family == "multinomial" else [""]
    return [
        Coefficient(name, outcome, note="aliased")
        if index in design.aliased
        else Coefficient(name, outcome, value)
        for outcome, values in zip(outcomes, on_terms.tolist(), strict=True)
        for index, (name, value) in enumerate(zip(design.names, values, strict=True))
    ]


def aliased_in_words(design: Design, family: str) -> list[str]:
    def why(makers: list[int]) -> str:
        if names := [design.names[j] for j in makers if design.names[j] != INTERCEPT]:
            return f"is a combination of {', '.join(names[:6])}"
        return "is constant within each site" if family == "cox" else "is the same in all rows"

    return [
        f"{design.names[index]} {why(makers)} (aliased), so it has no estimate, and the others are"
        " those of the model without it. Take it out, or merge the levels that have no rows."
        for index, makers in design.aliased.items()
    ]


@np.errstate(all="ignore")
def infer(
    design: Design, fit: Fit, weights: np.ndarray, found: Derivatives, constant: float, errors: str
) -> None:
    """`constant` is what the loss lacks of the negative log-likelihood."""
    rows, size, loss = fit.rows_used, weights.size, float(found.loss)
    is_gaussian, freedom = fit.family == "gaussian", rows - size
    dispersion = 2 * loss / freedom if is_gaussian else 1.0
    lift = np.kron(np.eye(len(weights)), design.to_terms)
    moved = linalg.solve(found.hessian, lift.T, assume_a="pos").T
    by_model = np.sqrt(dispersion * np.einsum("ij,ij->i", moved, lift))
    by_sandwich = np.sqrt(np.einsum("ij,ij->i", moved @ found.scatter, moved).clip(0))
    quantile = special.stdtrit(freedom, 0.975) if is_gaussian else special.ndtri(0.975)
    fit.coefficients = estimates(design, fit, weights)
    for row, model, sandwich in zip(fit.coefficients, by_model, by_sandwich, strict=True):
        if row.estimate is not None:
            error = sandwich if errors == "sandwich" else model
            far = -abs(row.estimate / error)
            row.model_std_error, row.sandwich_std_error = float(model), float(sandwich)
            row.std_error, reach = float(error), float(quantile * error)
            row.ci_low, row.ci_high = row.estimate - reach, row.estimate + reach
            row.p_value = float(
                2 * (special.stdtr(freedom, far) if is_gaussian else special.ndtr(far))
            )
    likelihood = -(loss + constant)
    if is_gaussian:
        likelihood = float(-rows / 2 * (1 + np.log(4 * np.pi * loss / rows)))
    measures = {
        "parameters": size,
        "log_likelihood": likelihood,
        "deviance": 2 * loss,
        "aic": 2 * (size + is_gaussian) - 2 * likelihood,  # The variance counts, as in R.
    }
    if is_gaussian:
        measures["residual_sd"] = dispersion**0.5
    fit.statistics |= {name: float(value) for name, value in measures.items() if np.isfinite(value)}
