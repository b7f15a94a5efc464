"""Fit one model: on all rows, and without each fold, for each penalty."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lead_jax._analysis import inference
from lead_jax._analysis.cohorts import Cohort
from lead_jax._analysis.design import Stop, Whitened
from lead_jax._analysis.results import Fit, Trial
from lead_jax._glm import families, newton
from lead_jax._glm.likelihoods import Independent, Rows
from lead_jax._glm.objective import Penalty
from lead_jax._pooling.contract import Pool

# Takes this process's rows, without their intercept. Gives a model as `objective.py` lays it out.
WideSolver: TypeAlias = Callable[[Sequence[Rows], families.Family, Penalty], np.ndarray]


class Predictions(NamedTuple):
    """A column for each class that is checked, or one for a quantity."""

    predicted: np.ndarray
    observed: np.ndarray


class Fitting:
    def __init__(
        self, cohort: Cohort, fit: Fit, design: Whitened, pool: Pool, wide: WideSolver
    ) -> None:
        self._cohort, self._model, self._fit, self._design = cohort, cohort.model, fit, design
        self._pool, self._wide = pool, wide
        self._likelihood = self._model.family.likelihood(
            len(fit.classes), bool(self._model.penalties)
        )

    def run(self, folds: int) -> list[Predictions]:
        """Fills in the fit. The predictions are of held-out rows, if there are folds."""
        model, design, fit = self._model, self._design, self._fit
        fit.solver = "LEAD" if design.is_wide else "Newton"
        penalties, held_out = model.penalties or [(0.0, 0.0)], None
        weights = self._start() if model.penalties else self._solved(design.shares, self._start())
        if folds:
            try:
                fit.trials, held_out = self._cross_validated(folds, penalties, weights)
                fit.folds = folds
            except Stop as stop:
                if len(penalties) > 1:
                    raise
                self._cohort.shortfalls.append(f"It is not cross-validated. Without a fold: {stop}")
        if model.penalties:
            best = min(fit.trials, key=lambda trial: trial.deviance, default=None)
            l1, l2 = (best.l1, best.l2) if best else penalties[0]
            weights = self._solved(design.shares, weights, l1, l2)
            fit.statistics |= {"l1": l1, "l2": l2}
            fit.coefficients = inference.estimates(design, fit, weights)
        else:
            weights = self._with_errors(weights)
        if model.family.is_survival:
            fit.mean_score = float(design.centre @ design.to_terms @ weights[0])
            return []
        return held_out or [self._predictions(share, weights) for share in design.shares]

    def _start(self) -> np.ndarray:
        design, model, outputs = self._design, self._model, self._likelihood.outputs
        about = f"{model.name}: sums for a first guess"
        if (guess := model.family.first_guess(design.shares, self._pool, about)) is not None:
            return guess
        weights, intercepts = (
            np.zeros((outputs, design.to_terms.shape[1])),
            model.family.intercepts(design.mean),
        )
        if model.has_intercept and not model.offset and intercepts is not None:
            weights[:, 0] = intercepts[-outputs:]
        return weights

    def _newton(self, shares: Sequence[Rows], l1: float = 0, l2: float = 0) -> newton.Newton:
        design, model, rows = self._design, self._model, float(self._fit.rows_used)
        penalized = np.ones((self._likelihood.outputs, shares[0].x.shape[1]))
        penalized[:, 0] = not model.has_intercept
        if shares is not design.shares and (l1 or l2):
            counts = (share.weights.sum() for share in shares)
            rows = float(self._pool.sum(f"{model.name}: the rows outside a fold", counts))
        scale = rows * penalized.ravel()  # The penalties are given for the mean loss.
        return newton.Newton(
            model.name,
            self._likelihood,
            shares,
            self._pool,
            l1 * scale,
            l2 * scale,
            design.variance,
        )

    def _solved(
        self, shares: Sequence[Rows], start: np.ndarray, l1: float = 0, l2: float = 0
    ) -> np.ndarray:
        if self._design.is_wide:
            return self._by_lead(shares, start.shape, l1, l2)
        try:
            return self._newton(shares, l1, l2).solve(start)
        except newton.NoOptimum as error:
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
        self, folds: int, penalties: Sequence[tuple[float, float]], start: np.ndarray
    ) -> tuple[list[Trial], list[Predictions] | None]:
        design, losses = self._design, np.zeros((len(self._design.shares), len(penalties)))
        solved = np.zeros((folds, len(penalties), *start.shape))

        def split(fold: int, held: bool) -> list[Rows]:
            pairs = zip(design.shares, design.folds, strict=True)
            return [share.only((dealt == fold) == held) for share, dealt in pairs]

        for fold in range(folds):
            training, held, weights = split(fold, False), split(fold, True), start
            for index, penalty in enumerate(penalties):  # Each starts from the last.
                solved[fold, index] = weights = self._solved(training, weights, *penalty)
                losses[:, index] += [self._likelihood.loss(rows, weights) for rows in held]
        total = self._pool.sum(f"{self._model.name}: the loss of the held-out rows", losses)
        if np.isnan(total).any():
            raise Stop("The loss of a held-out row is too large to sum. Check for extreme values.")
        deviances = (2 * total / self._fit.rows_used).tolist()
        trials = [
            Trial(*penalty, value) for penalty, value in zip(penalties, deviances, strict=True)
        ]
        if self._model.family.is_survival:
            return trials, None
        best = solved[:, total.argmin()]
        parts = [
            map(functools.partial(self._predictions, weights=best[k]), split(k, True))
            for k in range(folds)
        ]
        by_share = zip(*parts, strict=True)
        return trials, [
            Predictions(*map(np.concatenate, zip(*part, strict=True))) for part in by_share
        ]

    def _with_errors(self, weights: np.ndarray) -> np.ndarray:
        design, model, solver = self._design, self._model, self._newton(self._design.shares)
        found = solver.at(weights, scatter=True)
        weights = weights + solver.step(found, weights, 0 * weights)
        omitted = [
            loss for s in design.shares if (loss := model.family.omitted_loss(s)) is not None
        ]
        about = f"{model.name}: the constant of the likelihood"
        constant = float(self._pool.sum(about, omitted)) if omitted else 0.0
        inference.infer(model, design, self._fit, weights, found, constant)
        return weights

    def _predictions(self, share: Rows, weights: np.ndarray) -> Predictions:
        assert isinstance(self._likelihood, Independent)
        predicted = self._likelihood.family.mean(self._likelihood.scores(share, weights))
        y, outputs = share.y[:, None], predicted.shape[1]
        return Predictions(predicted, 1.0 * (y == np.arange(outputs) if outputs > 1 else y))
