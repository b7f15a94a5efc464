"""Newton's method over a pool, for models whose Hessian is small enough to send."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import linalg, optimize

from lead_jax._glm.likelihoods import Derivatives, Likelihood, Rows
from lead_jax._pooling.contract import Pool, symmetric

MOST_ROUNDS = 40
_CONVERGED = 1e-8  # The squared length of a step, in standard errors. The next is its square.
_FLAT = 1e-6  # A step that gains this little, and does not shrink, leads to infinity.
_DAMPING = 1e-7  # With a penalty, columns may be aliased. This moves no optimum.


class NoOptimum(Exception):
    """`way` is the direction in which the weights run off, or None if they found no rest."""

    def __init__(self, way: np.ndarray | None = None) -> None:
        self.way = way


def pooled(pool: Pool, about: str, parts: Iterable[Derivatives]) -> Derivatives:
    """In one round. Only a triangle of each matrix is sent."""
    local = list(parts)
    size, scattered = len(local[0].gradient), len(local[0].scatter)

    def flat(part: Derivatives) -> np.ndarray:
        triangles = (matrix[np.triu_indices(len(matrix))] for matrix in part[2:])
        return np.concatenate([[part.loss], part.gradient, *triangles])

    ends = np.cumsum([1, size, size * (size + 1) // 2])
    (loss,), gradient, hessian, scatter = np.split(pool.sum(about, map(flat, local)), ends)
    return Derivatives(loss, gradient, symmetric(hessian, size), symmetric(scatter, scattered))


@dataclasses.dataclass(frozen=True)
class Newton:
    """
    Attributes:
        name: Of the model, for the site's record.
        shares: Those of this process, with columns of unit spread.
        l1, l2: For each weight, on the scale of the summed loss.
        variance: Of a Gaussian outcome, which sets the unit of its scores.
    """

    name: str
    likelihood: Likelihood
    shares: Sequence[Rows]
    pool: Pool
    l1: np.ndarray | float = 0.0
    l2: np.ndarray | float = 0.0
    variance: float = 1.0

    @np.errstate(all="ignore")
    def at(self, weights: np.ndarray, scatter: bool = False) -> Derivatives:
        parts = (self.likelihood.derivatives(rows, weights, scatter) for rows in self.shares)
        about = "the loss, its gradient and its Hessian"
        if scatter:
            about = "the Hessian, and the scatter of the rows' gradients"
        return pooled(self.pool, f"{self.name}: {about}", parts)

    def solve(self, weights: np.ndarray) -> np.ndarray:
        step, least, gain = np.zeros_like(weights), np.inf, np.inf
        for _ in range(MOST_ROUNDS):
            found = self.at(weights)
            loss = found.loss + self._penalty(weights.ravel())
            # Near the optimum a loss can rise by rounding alone.
            if np.isnan(loss) or (loss > least and gain > 1e-4):
                step = step / 2
                weights = weights - step
                continue
            before, step = step, self.step(found, weights, step)
            weights, least = weights + step, loss
            gain = step.ravel() @ (found.hessian @ step.ravel() + self.l2 * step.ravel())
            gain, length = gain / self.variance, np.linalg.norm(step)
            is_long = length > 1e-4 * np.sqrt(self.variance)
            if gain < _FLAT and is_long and length > np.linalg.norm(before) / 2 > 0:
                raise NoOptimum(step)
            if gain < _CONVERGED:
                return weights
        raise NoOptimum

    def step(self, found: Derivatives, weights: np.ndarray, last: np.ndarray) -> np.ndarray:
        x, l1 = weights.ravel(), np.broadcast_to(self.l1, weights.size)
        damping = _DAMPING * found.hessian.diagonal().mean() * (np.any(self.l2) or l1.any())
        hessian = found.hessian + np.diag(np.broadcast_to(self.l2 + damping, len(x)))
        try:
            root = linalg.cholesky(hessian, lower=True)
        except linalg.LinAlgError:
            raise NoOptimum(last if last.any() else None) from None
        gradient, sparse = found.gradient + self.l2 * x, l1 > 0
        if not sparse.any():
            return -linalg.cho_solve((root, True), gradient).reshape(weights.shape)
        # The dual of a quadratic with an L1 term is least squares with bounds.
        inverse = linalg.solve_triangular(root, np.eye(len(x)), lower=True)
        given = inverse[:, sparse] * l1[sparse], inverse @ (hessian @ x - gradient)
        unit = np.abs(given[0]).max()
        dual = optimize.lsq_linear(*(a / unit for a in given), (-1, 1), "bvls", tol=1e-14)
        new = inverse.T @ (given[1] - given[0] @ dual.x)
        new[sparse] *= dual.active_mask != 0
        return (new - x).reshape(weights.shape)

    def _penalty(self, x: np.ndarray) -> float:
        return float(np.sum(self.l2 * np.square(x) / 2 + self.l1 * np.abs(x)))
