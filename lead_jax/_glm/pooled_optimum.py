"""A linear model's optimum on rows that are all in one process, as a yardstick for other runs."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from lead_jax._glm import review, roots
from lead_jax._glm.metric import Metric
from lead_jax._glm.objective import Objective, Vector
from lead_jax._glm.solver import Review, Solver

_TOLERANCES = (1e-10, 1e-7)  # The aim, and what is still accepted where rounding forbids it.
_MOST_STEPS = 20_000
_FLAT = 1e-10  # The eigenvalue of a direction without curvature, for a Hessian with unit diagonal.


class Solved(NamedTuple):
    model: Vector
    value: float  # f*, the whole objective there.
    certificate: float  # Twice the length of Newton's step, relative to the model's.
    is_unique: bool  # But for a shift of all of a softmax's biases.


def solve(objective: Objective, decay: float = 0.0) -> Solved | None:
    """None if no point passes the test, as where classes can be separated and have no penalty."""
    solver, descent = Solver(objective, _TOLERANCES[0], decay), _Descent(objective)
    with jax.enable_x64(True):
        review.solve(solver, descent, _MOST_STEPS, stop_early=True)
    for tolerance in _TOLERANCES:
        x = descent.mean()
        found = dataclasses.replace(solver, tolerance=tolerance).judge(x, descent.metric)
        if found.converged:
            value = objective.loss_and_gradients(x)[0]
            return Solved(x, value, found.distance, _is_unique(objective, x))
    return None


class _Descent:
    """Preconditioned proximal gradient descent, as one agent under the solver's reviews."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._x = objective, np.zeros(objective.size)
        self.step = 0
        self.metric: Metric | None = None

    @property
    def blew_up(self) -> bool:
        return not np.isfinite(self._x).all()

    def mean(self) -> Vector:
        return self._objective.snapped(self._x)

    def adopt(self, review: Review, last: bool) -> None:
        self.metric = review.metric
        if review.restart:
            self._x = review.restart.model

    @np.errstate(all="ignore")
    def advance(self, to_step: int) -> None:
        assert self.metric is not None
        while self.step < to_step and not self.blew_up:
            gradient = self._objective.loss_and_gradients(self._x)[1]
            change = -self.metric.root.gradient_to_z(gradient[None])
            if self.metric.bounds is None:
                self._x = self._x + self.metric.root.to_x(change)[0]
            else:
                self._x = np.asarray(_with_prox(self.metric, self._x[None], change, 1.0))[0]
            self.step += 1


_with_prox = jax.jit(Metric.moved)


def _is_unique(objective: Objective, x: Vector) -> bool:
    penalty = objective.penalty
    if (penalty.l2[: -objective.outputs] > 0).all():
        return True
    if objective.size > roots.FULL_UP_TO:
        return False
    # A weight may move if nothing holds it, or if its gradient just balances its L1 term.
    gradient = objective.loss_and_gradients(x)[1]
    is_held = (x == 0) & (abs(gradient) < (1 - 1e-6) * penalty.l1)
    is_held |= (x <= penalty.low) | (x >= penalty.high)
    hessian = objective.curvature(x).within(np.eye(objective.size)[:, ~is_held])
    # A column that is all zero gets no gradient, so every method leaves its weight at 0.
    sizes = np.sqrt(hessian.diagonal())
    scaled = hessian[np.ix_(sizes > 0, sizes > 0)] / np.outer(sizes[sizes > 0], sizes[sizes > 0])
    return bool((np.linalg.eigvalsh(scaled) < _FLAT).sum() <= (objective.outputs > 1))
