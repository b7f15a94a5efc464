"""Newton's method over a pool, for models whose Hessian is small enough to send."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from lead_jax._glm.likelihoods import Derivatives, Likelihood, Rows
from lead_jax._glm.pool import Pool, symmetric

MOST_ROUNDS = 40
_ALIASED = 1e-11  # The share of a column's spread that the earlier columns leave unexplained.
_CONVERGED = 1e-8  # The squared length of a step, in standard errors. The next is its square.
_FLAT = 1e-6  # A step that gains this little, and does not shrink, leads to infinity.
_DAMPING = 1e-7  # With a penalty, columns may be aliased. This moves no optimum.


class NoOptimum(Exception):
    """`way` is the direction in which the weights run off, or None if they found no rest."""

    def __init__(self, way: np.ndarray | None = None) -> None:
        self.way = way


class Basis(NamedTuple):
    """
    Attributes:
        matrix: The columns times this are orthonormal.
        aliased: For each column that is left out, the earlier ones that make it up.
    """

    matrix: np.ndarray
    aliased: dict[int, list[int]]


def whitening(gram: np.ndarray, squares: np.ndarray) -> Basis:
    """By Gram and Schmidt, with no BLAS: all sites must come to the same bits."""
    left, matrix, aliased = gram.copy(), np.eye(len(gram)), {}
    for j in range(len(gram)):
        if not left[j, j] > _ALIASED * squares[j]:
            parts = np.square(matrix[:j, j]) * squares[:j] > 1e-10 * squares[j]
            aliased[j] = np.flatnonzero(parts).tolist()
            continue
        shares, rest = left[j, j + 1 :] / left[j, j], slice(j + 1, None)
        matrix[:, rest] -= np.outer(matrix[:, j], shares)
        left[rest, rest] -= np.outer(left[rest, j], shares)
        matrix[:, j] /= np.sqrt(left[j, j])
    return Basis(np.delete(matrix, list(aliased), axis=1), aliased)


def pooled(pool: Pool, parts: Iterable[Derivatives]) -> Derivatives:
    """In one round. Only a triangle of each matrix is sent."""
    own = list(parts)
    size, scattered = len(own[0].gradient), len(own[0].scatter)

    def flat(part: Derivatives) -> np.ndarray:
        triangles = (matrix[np.triu_indices(len(matrix))] for matrix in part[2:])
        return np.concatenate([[part.loss], part.gradient, *triangles])

    ends = np.cumsum([1, size, size * (size + 1) // 2])
    (loss,), gradient, hessian, scatter = np.split(pool.sum(map(flat, own)), ends)
    return Derivatives(loss, gradient, symmetric(hessian, size), symmetric(scatter, scattered))


@dataclasses.dataclass(frozen=True)
class Newton:
    """
    Attributes:
        shares: Those of this process, with columns of unit spread.
        l1, l2: For each weight, on the scale of the summed loss.
        variance: Of a Gaussian outcome, which sets the unit of its scores.
    """

    likelihood: Likelihood
    shares: Sequence[Rows]
    pool: Pool
    l1: np.ndarray | float = 0.0
    l2: np.ndarray | float = 0.0
    variance: float = 1.0

    @np.errstate(all="ignore")
    def at(self, weights: np.ndarray, scatter: bool = False) -> Derivatives:
        parts = (self.likelihood.derivatives(rows, weights, scatter) for rows in self.shares)
        return pooled(self.pool, parts)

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
