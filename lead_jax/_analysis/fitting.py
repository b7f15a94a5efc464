"""Fit one model: on all rows, and without each fold, for each penalty."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lead_jax._analysis import inference
from lead_jax._analysis.cohorts import Cohort, Cohorts
from lead_jax._analysis.design import Stop, Whitened, label_of
from lead_jax._analysis.results import Fit, Trial
from lead_jax._glm import families
from lead_jax._glm.blurred_newton import BlurredNewton
from lead_jax._glm.likelihoods import Independent, Rows
from lead_jax._glm.newton import Newton, NoOptimum, Solution
from lead_jax._glm.objective import Penalty

# Takes this process's rows, without their intercept. Gives a model as `objective.py` lays it out.
WideSolver: TypeAlias = Callable[[Sequence[Rows], families.Family, Penalty], np.ndarray]


class Predictions(NamedTuple):
    """For a site's rows: a column for each class that is checked, or one for a quantity."""

    predicted: np.ndarray
    observed: np.ndarray


class Fitting:
    def __init__(
        self, cohorts: Cohorts, cohort: Cohort, fit: Fit, design: Whitened, wide: WideSolver
    ) -> None:
        self._cohorts, self._pool, self._wide = cohorts, cohorts.pool, wide
        self._cohort, self._model, self._fit, self._design = cohort, cohort.model, fit, design
        self._likelihood = self._model.family.likelihood(
            len(fit.classes), bool(self._model.penalties)
        )

    def run(self) -> list[Predictions]:
        """Fill in the fit. The predictions are of held-out rows, if there are folds."""
        model, design, fit = self._model, self._design, self._fit
        fit.solver = "LEAD" if design.is_wide else "Newton"
        penalties, by_fold = model.penalties or [(0.0, 0.0)], None
        solution = self._start() if model.penalties else self._solved(design.shares, self._start())
        if self._cohort.fold_count:
            try:
                fit.trials, by_fold = self._cross_validated(penalties, solution)
                fit.folds = self._cohort.fold_count
            except Stop as stop:
                if len(penalties) > 1:
                    raise
                self._cohort.shortfalls.append(f"It is not cross-validated. Without a fold: {stop}")
        if model.penalties:
            best = min(fit.trials, key=lambda trial: trial.deviance, default=None)
            l1, l2 = (best.l1, best.l2) if best else penalties[0]
            solution = self._solved(design.shares, solution, l1, l2)
            fit.statistics |= {"l1": l1, "l2": l2}
            fit.coefficients = inference.estimates(design, fit, solution.coefficients)
            if model.family.is_survival:
                fit.mean_score = float(design.centre @ design.to_terms @ solution.coefficients[0])
        else:
            if self._cohorts.exact:
                solution = self._newton(design.shares).polished(solution)
            inference.infer(
                self._cohort,
                design,
                fit,
                self._likelihood,
                solution,
                self._pool,
                self._cohorts.exact,
            )
        if model.family.is_survival:
            return []
        if by_fold is None:
            return [
                self._predictions(s, solution.coefficients[None], 0 * s.places)
                for s in design.shares
            ]
        return [
            self._predictions(s, by_fold, folds)
            for s, folds in zip(design.shares, design.folds, strict=True)
        ]

    def _start(self) -> Solution:
        """As near to the model with no term as the columns allow."""
        intercepts = self._model.family.intercepts(self._design.mean)[-self._likelihood.outputs :]
        return Solution(np.outer(intercepts - self._design.mean_offset, self._design.constant))

    def _newton(self, shares: Sequence[Rows], l1: float = 0, l2: float = 0) -> Newton:
        design, model, cohort = self._design, self._model, self._cohort
        penalized = np.ones((self._likelihood.outputs, shares[0].x.shape[1]))
        penalized[:, 0] = not model.has_intercept
        rows = design.rows
        if shares is not design.shares and (l1 or l2):
            counts = (share.weights.sum() for share in shares)
            rows = float(
                self._pool.sum(f"{model.name}: the weight of the rows outside a fold", counts)
            )
        scale = rows * penalized.ravel()  # The penalties are given for the mean loss.
        given = (
            model.name,
            self._likelihood,
            shares,
            self._pool,
            l1 * scale,
            l2 * scale,
            design.variance,
        )
        if self._cohorts.exact:
            return Newton(*given)
        return BlurredNewton(
            *given,
            draws=[blur.draws for blur in cohort.blurs.values()],
            label=f"{label_of(cohort)}, with the penalties {l1} and {l2}",
            sites=self._cohorts.site_count,
            rows=rows,
            family=model.family,
        )

    def _solved(
        self, shares: Sequence[Rows], start: Solution, l1: float = 0, l2: float = 0
    ) -> Solution:
        if self._design.is_wide:
            return Solution(self._by_lead(shares, start.coefficients.shape, l1, l2))
        try:
            return self._newton(shares, l1, l2).solve(start)
        except NoOptimum as error:
            raise Stop(self._diagnosis(error.way)) from None

    def _by_lead(
        self, shares: Sequence[Rows], shape: tuple[int, ...], l1: float, l2: float
    ) -> np.ndarray:
        assert isinstance(self._likelihood, Independent)
        weights = (np.arange(shape[1]) < shape[1] - 1).repeat(shape[0])
        penalty = Penalty(l2 * weights, l1 * weights, *np.outer([-np.inf, np.inf], 1 + 0 * weights))
        labels = (share.y.astype(int) if self._fit.classes else share.y for share in shares)
        plain = [s._replace(x=s.x[:, 1:], y=y) for s, y in zip(shares, labels, strict=True)]
        solved = self._wide(plain, self._likelihood.family, penalty)
        return np.roll(solved.reshape(shape[::-1]), 1, axis=0).T

    def _diagnosis(self, way: np.ndarray | None) -> str:
        design, penalty = self._design, "or add a penalty such as l2 = 0.01."
        if way is None:
            return (
                f"Newton's steps find no optimum. Check for extreme values, drop terms, {penalty}"
            )
        sizes = np.abs(way @ design.to_terms.T).max(axis=0) * design.spreads
        sizes[0] *= not self._model.has_intercept
        terms = [design.names[j] for j in np.argsort(-sizes)[:6] if sizes[j] > sizes.max() / 20]
        return (
            f"The outcome is separated by {', '.join(terms)}: in some rows it is predicted without"
            " error, so the estimates would be infinite. Take such a term out, merge levels,"
            f" {penalty}"
        )

    def _cross_validated(
        self, penalties: Sequence[tuple[float, float]], start: Solution
    ) -> tuple[list[Trial], np.ndarray]:
        """Each penalty's trial and, for the best, the coefficients without each fold."""
        design, folds = self._design, self._cohort.fold_count
        losses = np.zeros((len(design.shares), len(penalties)))
        solved = np.zeros((folds, len(penalties), *start.coefficients.shape))

        def split(fold: int, held: bool) -> list[Rows]:
            pairs = zip(design.shares, design.folds, strict=True)
            return [share.only((dealt == fold) == held) for share, dealt in pairs]

        for fold in range(folds):
            training, held, solution = split(fold, False), split(fold, True), start
            for index, penalty in enumerate(penalties):  # Each starts from the last.
                solution = self._solved(training, solution, *penalty)
                solved[fold, index] = solution.coefficients
                losses[:, index] += [
                    self._likelihood.loss(rows, solution.coefficients) for rows in held
                ]
        total = self._pool.sum(f"{self._model.name}: the loss of the held-out rows", losses)
        if np.isnan(total).any():
            raise Stop("The loss of a held-out row is too large to sum. Check for extreme values.")
        deviances = (2 * total / self._cohort.rows).tolist()
        trials = [
            Trial(*penalty, value) for penalty, value in zip(penalties, deviances, strict=True)
        ]
        return trials, solved[:, total.argmin()]

    def _predictions(self, share: Rows, by_fold: np.ndarray, folds: np.ndarray) -> Predictions:
        assert isinstance(self._likelihood, Independent)
        outputs = self._likelihood.family.outputs
        scores = np.zeros((len(folds), outputs))
        for fold, coefficients in enumerate(by_fold):
            scores[folds == fold] = self._likelihood.scores(share, coefficients)[folds == fold]
        observed = share.y[:, None] == np.arange(outputs) if outputs > 1 else share.y[:, None]
        return Predictions(self._likelihood.family.mean(scores), 1.0 * observed)
