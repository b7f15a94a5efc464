"""The preconditioner P, kept as a square root: a model x has the coordinates z = Rx, P = RᵀR.

The methods take a row for each model, in NumPy or in JAX.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from lead_jax._glm.objective import Curvature, Objective, Vector
from lead_jax.base import PyTree

FULL_UP_TO = 1500  # The most parameters for a full root, whose size is their square.
_LOW_RANK_ENTRIES = 2**19
_POWER_STEPS = 30


class FullRoot(NamedTuple):
    """P is the Hessian. Directions in which the objective is flat are left out, as zeros."""

    root: PyTree
    inverse: PyTree

    def to_z(self, x: PyTree) -> PyTree:
        return x @ self.root.T

    def to_x(self, z: PyTree) -> PyTree:
        return z @ self.inverse.T

    def gradient_to_z(self, g: PyTree) -> PyTree:
        return g @ self.inverse

    def slowed(self, factor: float) -> "FullRoot":
        return FullRoot(self.root * factor**0.5, self.inverse / factor**0.5)


class LowRankRoot(NamedTuple):
    """P centres and scales the features, and then shrinks the stiffest directions."""

    centre: PyTree  # (inputs + 1, 1), with a 0 for the bias.
    is_bias: PyTree  # (inputs + 1, 1)
    scale: PyTree
    directions: PyTree  # Orthonormal columns.
    stiffness: PyTree  # For each direction, the root of its curvature over that of the rest.

    def to_z(self, x: PyTree) -> PyTree:
        return self._stretch(self.shift(x, 1) * self.scale, self.stiffness)

    def to_x(self, z: PyTree) -> PyTree:
        return self.shift(self._stretch(z, 1 / self.stiffness) / self.scale, -1)

    def gradient_to_z(self, g: PyTree) -> PyTree:
        matrix = g.reshape(len(g), len(self.centre), -1)
        centred = (matrix - self.centre[None] * matrix[:, -1:]).reshape(g.shape)
        return self._stretch(centred / self.scale, 1 / self.stiffness)

    def slowed(self, factor: float) -> "LowRankRoot":
        return self._replace(scale=self.scale * factor**0.5)

    def shift(self, x: PyTree, sign: int) -> PyTree:
        """To the bias of centred features, or back from it."""
        matrix = x.reshape(len(x), len(self.centre), -1)
        offset = (self.centre[None] * matrix).sum(axis=1, keepdims=True)
        return (matrix + sign * self.is_bias[None] * offset).reshape(x.shape)

    def _stretch(self, z: PyTree, factors: PyTree) -> PyTree:
        return z + (z @ self.directions * (factors - 1)) @ self.directions.T


Root = FullRoot | LowRankRoot


def blank(objective: Objective) -> tuple[Root, LowRankRoot]:
    """A root and a diagonal root of the right shapes."""
    size, column = objective.size, np.zeros((objective.inputs + 1, 1))

    def of_rank(rank: int) -> LowRankRoot:
        return LowRankRoot(column, column, np.ones(size), np.zeros((size, rank)), np.ones(rank))

    if size <= FULL_UP_TO:
        return FullRoot(np.zeros((size, size)), np.zeros((size, size))), of_rank(0)
    return of_rank(_rank(objective)), of_rank(0)


def diagonal_root(curvature: Curvature) -> LowRankRoot:
    objective = curvature.objective
    centre, diagonal = curvature.centre_and_diagonal()
    diagonal = np.where(diagonal > 0, diagonal, diagonal[-1])
    scale = np.repeat(np.sqrt(diagonal), objective.outputs)
    is_bias = np.append(0 * centre, 1)[:, None]
    no_directions = np.zeros((objective.size, 0)), np.ones(0)
    return LowRankRoot(np.append(centre, 0)[:, None], is_bias, scale, *no_directions)


def root_of(curvature: Curvature, diagonal: LowRankRoot) -> Root:
    form = _full if curvature.objective.size <= FULL_UP_TO else _low_rank
    return form(curvature, diagonal)


def focused(root: LowRankRoot, objective: Objective, x: Vector, gradient: Vector) -> LowRankRoot:
    """Short steps for the weights that a prox holds still, which leaves long ones for the rest."""
    _, l1, low, high = objective.penalty
    held = ((x == 0) & (l1 > 0)) | (x <= low) | (x >= high)
    pushed = np.where(x <= low, -gradient, np.where(x >= high, gradient, abs(gradient)))
    urge = np.where(held, (pushed - l1) / root.scale, -np.inf)
    held[np.argsort(-urge)[: max(20, int((~held).sum()) // 2)]] = False
    return root._replace(scale=root.scale * np.where(held, (10 * len(x) / (~held).sum()) ** 0.5, 1))


def steepest(curvature: Curvature, root: Root, batch_size: int | None) -> float:
    """L in the coordinates z: the greatest curvature of any agent, and what sampling adds."""
    objective, rng = curvature.objective, np.random.default_rng(0)
    start, probes = rng.normal(size=(1, objective.size)), rng.normal(size=(32, objective.size))

    def own(agent: int) -> float:
        z, share = start, objective.shares[agent]
        for _ in range(_POWER_STEPS):
            x = root.to_x(z / (np.linalg.norm(z) or 1))
            z = root.gradient_to_z(curvature.own(agent, x[0])[None])
        if batch_size is None:
            return float(np.linalg.norm(z))
        lengths = sum(np.square(share.scores(x)) for x in root.to_x(probes)) / len(probes)
        curvatures = curvature.row_weights(agent) * max(1, objective.outputs - 1)
        sampling = np.max(curvatures * lengths) * share.weight * len(share.labels) / batch_size
        return float(np.linalg.norm(z) + sampling)

    return float(objective.pool.max("the steepest curvature", map(own, objective.shares)))


def _full(curvature: Curvature, diagonal: LowRankRoot) -> FullRoot:
    objective = curvature.objective
    identity, smooth = np.eye(objective.size), objective.penalty.is_smooth
    root, inverse = diagonal.to_z(identity).T, diagonal.to_x(identity).T
    if objective.outputs > 1 and smooth:  # At the optimum the classes' weights sum to zero.
        contrasts = np.kron(np.eye(objective.inputs + 1), scipy.linalg.helmert(objective.outputs).T)
        root, inverse = contrasts.T @ root, inverse @ contrasts

    # Forming a Hessian squares the condition number, and so loses the flattest directions to
    # rounding. A second pass, in the coordinates that the first found, recovers them.
    for second in (False, True):
        values, vectors = np.linalg.eigh(curvature.within(inverse))
        flat = values < (1e-8 if second else 1e-11 * values[-1])
        # A prox may have to move along a flat direction, so there it keeps a finite step.
        values = np.where(flat, 1.0 if second else 1e-13 if smooth else 1e-2, values)
        root, inverse = (vectors * values**0.5).T @ root, inverse @ (vectors / values**0.5)
        if not (smooth and flat.any()):
            # Rounding can rotate close eigenvectors, and leaves the symmetric root as it is.
            root, inverse = vectors @ root, inverse @ vectors.T
            break
    if smooth and flat.any():  # Of all the optima, go to the one with the least weights.
        null, weights = inverse[:, flat], slice(-objective.outputs)
        null = null / np.linalg.norm(null[weights], axis=0).clip(1e-300)
        root, inverse = root[~flat], inverse[:, ~flat]
        inverse = inverse - null @ np.linalg.lstsq(null[weights], inverse[weights])[0]
    lacking = objective.size - len(root)
    return FullRoot(np.pad(root, ((0, lacking), (0, 0))), np.pad(inverse, ((0, 0), (0, lacking))))


def _low_rank(curvature: Curvature, diagonal: LowRankRoot) -> LowRankRoot:
    """Nyström's approximation, from two products with a random block."""
    objective, rank = curvature.objective, _rank(curvature.objective)
    if not rank:
        return diagonal
    counts = (len(share.labels) for share in objective.shares.values())
    rows = objective.pool.sum("the number of rows", counts)
    if rows <= objective.inputs and not objective.penalty.l2.any():
        # Many models fit the rows. With one scale for all weights, the smallest one is found.
        scale, weights = diagonal.scale.copy(), slice(-objective.outputs)
        scale[weights] = np.sqrt(np.square(scale[weights]).mean())
        diagonal = diagonal._replace(scale=scale)

    def times(block: np.ndarray) -> np.ndarray:
        return diagonal.gradient_to_z(curvature.times(diagonal.to_x(block.T).T).T).T

    block = np.linalg.qr(times(np.random.default_rng(0).normal(size=(objective.size, rank))))[0]
    image = times(block)
    values, vectors = np.linalg.eigh(block.T @ image)
    sound = values > 1e-12 * values[-1]
    factor = image @ (vectors * sound / np.where(sound, values, 1) ** 0.5)
    directions, roots, _ = np.linalg.svd(factor, full_matrices=False)
    least = roots[: sound.sum()].min()
    return diagonal._replace(
        directions=directions, stiffness=np.maximum(roots / least, 1), scale=diagonal.scale * least
    )


def _rank(objective: Objective) -> int:
    """A prox is cheap only in a diagonal P."""
    return objective.penalty.is_smooth * int(np.clip(_LOW_RANK_ENTRIES // objective.size, 2, 200))
