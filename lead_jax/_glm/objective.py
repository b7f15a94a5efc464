"""A linear model's objective, as sums that each agent computes on its own rows.

A model is one vector here: the rows of its weights, and then its bias.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from lead_jax._glm.families import Family
from lead_jax._pooling.contract import OpenPool, symmetric
from lead_jax.base import PyTree
from lead_jax.data._dataset import Matrix

Vector = np.ndarray
_ENTRIES_AT_ONCE = 2**22


class Penalty(NamedTuple):
    """For each coordinate: l2/2 · x² + l1 · |x|, with low ≤ x ≤ high."""

    l2: Vector
    l1: Vector
    low: Vector
    high: Vector

    @property
    def is_smooth(self) -> bool:
        return not (self.l1.any() or np.isfinite(self.low).any() or np.isfinite(self.high).any())


@dataclasses.dataclass(frozen=True)
class Share:
    """One agent's rows. Its loss is their sum times `weight`, so the agents' mean is the pool's.

    `blur` has a secret weight for each row, in a column. Only Hessians take it. They do no more
    than precondition, so it does not move the optimum.
    """

    features: Matrix
    labels: np.ndarray
    weight: float
    blur: np.ndarray | float = 1.0

    @property
    def rows(self) -> Matrix:
        if self.features.dtype == np.uint8:
            return self.features / 255
        return self.features.astype(np.float64, copy=False)

    def scores(self, x: np.ndarray) -> np.ndarray:
        matrix = x.reshape(self.features.shape[1] + 1, -1)
        return self.rows @ matrix[:-1] + matrix[-1]

    def back(self, slopes: np.ndarray) -> np.ndarray:
        """The transpose of `scores`, weighted."""
        return self.weight * np.vstack([self.rows.T @ slopes, slopes.sum(axis=0)])


@dataclasses.dataclass(frozen=True)
class Objective:
    shares: Mapping[int, Share]  # Those of the agents in this process.
    agents: int
    inputs: int
    family: Family
    penalty: Penalty
    pool: OpenPool

    @property
    def outputs(self) -> int:
        return self.family.outputs

    @property
    def size(self) -> int:
        return (self.inputs + 1) * self.outputs

    def mean(self, about: str, term: Callable[[int, Share], PyTree]) -> np.ndarray:
        return self.pool.sum(about, (term(*item) for item in self.shares.items())) / self.agents

    def loss_and_gradients(self, x: Vector) -> tuple[float, Vector, dict[int, Vector]]:
        """The whole objective, the gradient of its smooth part, and each own agent's gradient."""
        losses, own = {}, {}
        for agent in self.shares:
            losses[agent], own[agent] = self.own_gradient(agent, x)
        pooled = self.mean(
            "the gradient and the loss", lambda agent, _: np.append(own[agent], losses[agent])
        )
        penalty = self.penalty.l2 @ np.square(x) / 2 + self.penalty.l1 @ np.abs(x)
        return float(pooled[-1] + penalty), pooled[:-1], own

    def own_gradient(self, agent: int, x: Vector) -> tuple[float, Vector]:
        """One agent's loss on its rows, and the gradient of that with the L2 term."""
        share = self.shares[agent]
        loss, slopes = self.family.losses(share.scores(x), share.labels)
        return share.weight * loss.sum(), share.back(slopes).ravel() + self.penalty.l2 * x

    def snapped(self, mean: Vector, dtype: np.dtype | type = np.float64) -> Vector:
        """A mean of models, with the weights that all have on a bound put back exactly on it."""
        for bound in (self.penalty.low, self.penalty.high):
            mean = np.where(
                np.isclose(mean, bound, 4 * np.finfo(dtype).eps * self.agents, 0), bound, mean
            )
        return mean

    def curvature(self, x: Vector, damping: float = 0.0) -> "Curvature":
        def of_rows(share: Share) -> np.ndarray:
            unneeded = self.family.is_quadratic  # That spares a product with all the rows.
            return share.labels if unneeded else self.family.curvature(share.scores(x))

        return Curvature(self, {i: of_rows(share) for i, share in self.shares.items()}, damping)


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The Hessian at a point, moved by the share `damping` towards its bound over all points."""

    objective: Objective
    at: Mapping[int, np.ndarray]  # Each agent's rows, as `Family.curvature` gives them.
    damping: float

    def own(self, agent: int, directions: np.ndarray) -> np.ndarray:
        """One agent's Hessian times a vector, or times the columns of a matrix."""
        objective, share = self.objective, self.objective.shares[agent]
        matrix, count = directions.reshape(objective.size, -1), len(share.labels)
        width, products = max(1, _ENTRIES_AT_ONCE // (count * objective.outputs)), []
        for start in range(0, matrix.shape[1], width):
            changes = share.scores(matrix[:, start : start + width])
            changes = changes.reshape(count, objective.outputs, -1)
            slopes = objective.family.curvature_times(self.at[agent], changes, self.damping)
            products.append(
                share.back(share.blur * slopes.reshape(count, -1)).reshape(objective.size, -1)
            )
        products = np.hstack(products) + objective.penalty.l2[:, None] * matrix
        return products.reshape(directions.shape)

    def times(self, directions: np.ndarray) -> np.ndarray:
        return self.objective.mean(
            "products with the Hessian", lambda agent, _: self.own(agent, directions)
        )

    def within(self, basis: np.ndarray) -> np.ndarray:
        """basisᵀ H basis. It is symmetric, so only a triangle is sent."""
        upper = np.triu_indices(basis.shape[1])
        triangle = self.objective.mean(
            "the Hessian", lambda i, _: (basis.T @ self.own(i, basis))[upper]
        )
        return symmetric(triangle, basis.shape[1])

    def centre_and_diagonal(self) -> tuple[Vector, Vector]:
        """The features' weighted mean, and the Hessian's diagonal about it, over all classes."""
        objective = self.objective
        weights = {agent: self.row_weights(agent) for agent in objective.shares}
        first = objective.mean(
            "the features' sums", lambda agent, share: share.back(weights[agent])
        )[:, 0]
        centre, total = first[:-1] / first[-1], first[-1]

        def spread(agent: int, share: Share) -> np.ndarray:
            rows, own = share.rows, share.weight * weights[agent][:, 0]
            if isinstance(rows, np.ndarray):
                return own @ np.square(rows - centre)
            gaps, stored = rows.copy(), rows.copy()
            gaps.data, stored.data = np.square(rows.data - centre[rows.indices]), 0 * rows.data + 1
            return own @ gaps + np.maximum(own.sum() - own @ stored, 0) * np.square(centre)

        squares = objective.mean("the features' squares", spread)
        squares[squares <= total * np.square(1e-13 * centre)] = 0  # Constant, but for rounding.
        return centre, np.append(squares, total) + objective.penalty.l2[:: objective.outputs]

    def row_weights(self, agent: int) -> np.ndarray:
        weights = self.objective.family.row_weights(self.at[agent], self.damping)
        return self.objective.shares[agent].blur * weights
