"""Fit one model: on all rows, and without each fold, for each penalty."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, special

from lead_jax._analysis import inference
from lead_jax._analysis.cohorts import Cohort
from lead_jax._analysis.design import Design, Stop
from lead_jax._analysis.pool import PlanPool
from lead_jax._analysis.results import Fit, Trial
from lead_jax._glm import families, newton
from lead_jax._glm.likelihoods import Cox, Independent, Likelihood, Rows
from lead_jax._glm.objective import Penalty

# Takes this process's rows, without their intercept. Gives a model as `objective.py` lays it out.
WideSolver: TypeAlias = Callable[[Sequence[Rows], families.Family, Penalty], np.ndarray]


class Predictions(NamedTuple):
    """A column for each class that is checked, or one for a quantity."""

    predicted: np.ndarray
    observed: np.ndarray


class Fitting:
    def __init__(
        self, cohort: Cohort, fit: Fit, design: Design, pool: PlanPool, wide: WideSolver
    ) -> None:
        self._cohort, self._model, self._fit, self._design = cohort, cohort.model, fit, design
        self._pool, self._wide = pool, wide
        self._likelihood: Likelihood = Cox()
        if fit.family != "cox":
            is_count = fit.family == "poisson"
            family = families.Poisson() if is_count else families.family_for(len(fit.classes))
            self._likelihood = Independent(family, family.outputs > 1 and not self._model.penalties)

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
        if fit.family == "cox":
            return []
        return held_out or [self._predictions(share, weights) for share in design.shares]

    def _start(self) -> np.ndarray:
        design, likelihood = self._design, self._likelihood
        weights = np.zeros((likelihood.outputs, design.to_terms.shape[1]))
        if self._fit.family == "poisson":
            return self._poisson_start(weights)
        if self._model.has_intercept and not self._model.offset:
            odds = np.log(design.mean / design.mean[0]) if self._fit.classes else design.mean
            weights[:, 0] = odds[-likelihood.outputs :]
        return weights

    def _poisson_start(self, zeros: np.ndarray) -> np.ndarray:
        """Weighted least squares on the logarithms of the counts, as R starts."""

        def weighted(share: Rows) -> Rows:
            root = np.sqrt(counts := share.y + 0.5)
            return Rows(share.x * root[:, None], root * (np.log(counts) - share.offset), 0 * root)

        parts = (weighted(share) for share in self._design.shares)
        own = (Independent(families.Gaussian()).derivatives(part, zeros, False) for part in parts)
        found = newton.pooled(self._pool.about(f"{self._model.name}: sums for a first guess"), own)
        return -linalg.lstsq(found.hessian, np.nan_to_num(found.gradient), check_finite=False)[0][
            None
        ]

    def _newton(self, shares: Sequence[Rows], l1: float = 0, l2: float = 0) -> newton.Newton:
        design, free = self._design, np.ones((self._likelihood.outputs, shares[0].x.shape[1]))
        free[:, 0] = not self._model.has_intercept
        rows = (
            self._fit.rows_used
            if shares is design.shares or not (l1 or l2)
            else self._count(shares)
        )
        pool = self._pool.about(f"{self._model.name}: the loss, its gradient and its Hessian")
        each = rows * free.ravel()
        return newton.Newton(self._likelihood, shares, pool, l1 * each, l2 * each, design.variance)

    def _count(self, shares: Sequence[Rows]) -> int:
        pool = self._pool.about(f"{self._model.name}: the rows outside a fold")
        return int(pool.sum(len(share.y) for share in shares))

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
            return [share.only((own == fold) == held) for share, own in pairs]

        for fold in range(folds):
            training, held, weights = split(fold, False), split(fold, True), start
            for index, penalty in enumerate(penalties):  # Each starts from the last.
                solved[fold, index] = weights = self._solved(training, weights, *penalty)
                losses[:, index] += [self._likelihood.loss(own, weights) for own in held]
        total = self._pool.about(f"{self._model.name}: the loss of the held-out rows").sum(losses)
        if np.isnan(total).any():
            raise Stop("The loss of a held-out row is too large to sum. Check for extreme values.")
        deviances = (2 * total / self._fit.rows_used).tolist()
        trials = [Trial(*penalty, own) for penalty, own in zip(penalties, deviances, strict=True)]
        if self._fit.family == "cox":
            return trials, None
        best = solved[:, total.argmin()]
        parts = [
            map(functools.partial(self._predictions, weights=best[k]), split(k, True))
            for k in range(folds)
        ]
        by_share = zip(*parts, strict=True)
        return trials, [
            Predictions(*map(np.concatenate, zip(*own, strict=True))) for own in by_share
        ]

    def _with_errors(self, weights: np.ndarray) -> np.ndarray:
        design, fit, solver = self._design, self._fit, self._newton(self._design.shares)
        self._pool.about(f"{self._model.name}: the Hessian, and the scatter of the rows' gradients")
        found = solver.at(weights, scatter=True)
        weights = weights + solver.step(found, weights, 0 * weights)
        constant = 0.0
        if fit.family == "poisson":  # What half the deviance leaves out of the likelihood.
            own = (special.gammaln(s.y + 1) + s.y - special.xlogy(s.y, s.y) for s in design.shares)
            pool = self._pool.about(f"{self._model.name}: the constant of the likelihood")
            constant = float(pool.sum(terms.sum() for terms in own))
        inference.infer(design, fit, weights, found, constant, self._model.keys.errors)
        return weights

    def _predictions(self, share: Rows, weights: np.ndarray) -> Predictions:
        assert isinstance(self._likelihood, Independent)
        scores, y = self._likelihood.scores(share, weights), share.y[:, None]
        if scores.shape[1] > 1:
            return Predictions(special.softmax(scores, axis=1), 1.0 * (y == range(scores.shape[1])))
        mean = special.expit if self._fit.classes else self._likelihood.family.link
        return Predictions(mean(scores), 1.0 * y)
