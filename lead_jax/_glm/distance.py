"""How far a model is from the optimum, by the length of Newton's step.

A small gradient, or small progress, also occurs far away when the problem is badly scaled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lead_jax._glm.objective import Curvature, Objective, Vector
from lead_jax._glm.roots import FullRoot, LowRankRoot, Root

_MOST_PRODUCTS = 1000
_FACES = 5  # Guesses at which weights an L1 term or a box holds still at the optimum.
_SAFETY = 2.0  # Newton's step is only an estimate of the way to the optimum.
_LINEAR_UP_TO = 0.1  # If no score moves further, the Hessian holds along the whole step.


class Estimate(NamedTuple):
    distance: float  # Relative. Unless it is within the tolerance, it may be too low.
    converged: bool
    step: Vector


def estimate(
    objective: Objective,
    x: Vector,
    gradient: Vector,
    root: Root,
    standard: LowRankRoot,
    tolerance: float,
) -> Estimate:
    """Both the weights, and the whole model on standardized features, must be near enough.

    Args:
        objective: The problem.
        x: The model.
        gradient: Of the smooth part, at x.
        root: A preconditioner. It only saves products with the Hessian.
        standard: What standardizes the features.
        tolerance: The relative distance to reach.
    """
    curvature, weights = objective.curvature(x), slice(-objective.outputs)
    _, l1, low, high = objective.penalty
    # An optimum at zero has no relative distance, so rounding of the labels is the floor.
    squares = objective.mean("the labels' squares", lambda _, s: s.weight * (s.labels @ s.labels))
    noise = 1e-15 * math.sqrt(squares)
    size = max(float(np.linalg.norm(standard.to_z(x[None]))), 1e3 * noise / tolerance)
    floor = 1e3 * noise / tolerance / standard.scale[weights].max()
    weights_size = max(float(np.linalg.norm(x[weights])), floor)

    def measure(step: Vector) -> float:
        whole = np.linalg.norm(standard.to_z(step[None])) / (size or 1)
        return _SAFETY * float(max(whole, np.linalg.norm(step[weights]) / (weights_size or 1)))

    def rest_is_small(residual: Vector) -> bool:
        """With an L2 term, the residual bounds what is left of the step."""
        l2 = objective.penalty.l2
        if not isinstance(root, LowRankRoot) or not (least := l2[weights].min()):
            return False
        centred = standard.gradient_to_z(residual[None])[0] * standard.scale
        scaled = centred / np.sqrt(np.where(l2 > 0, l2, least) * least)
        return bool(np.linalg.norm(scaled) < tolerance * weights_size / (2 * _SAFETY))

    # Guess the optimum's face from x, and correct the guess from where the step lands.
    landing, slope, distance = x, gradient, math.inf
    for _ in range(_FACES):
        free, sign = _face(objective, landing, slope)
        step = np.where(free, 0, landing - x)
        residual = -(gradient + l1 * sign + (curvature.times(step) if step.any() else 0)) * free
        solver = _Solver(curvature, free, _preconditioner(root, free), noise)
        step, solved = solver.solve(step, residual, rest_is_small, measure, 10 * tolerance)
        distance = measure(step)
        if not (solved and distance <= tolerance):
            break
        landing = np.clip(np.where((l1 > 0) & ((x + step) * sign < 0), 0, x + step), low, high)
        if not objective.penalty.is_smooth:
            slope = gradient + curvature.times(step)
            freed = _face(objective, landing, slope)[0] & ~free
            if freed.any() or measure(landing - x - step) > 1e-3 * tolerance:
                continue
        moves = (abs(share.scores(step)).max() for share in objective.shares.values())
        moved = objective.pool.max("the most that a step would move a score", moves)
        trusted = objective.family.is_quadratic or moved < _LINEAR_UP_TO
        return Estimate(distance, bool(trusted), step)
    return Estimate(distance, False, step)


def _face(objective: Objective, x: Vector, gradient: Vector) -> tuple[np.ndarray, Vector]:
    """The coordinates that can move, and the side of zero on which they then lie."""
    _, l1, low, high = objective.penalty
    margin = 1e-9 * l1
    rises = (x < high) & (gradient + np.where(x >= 0, l1, -l1) < -margin)
    falls = (x > low) & (gradient + np.where(x > 0, l1, -l1) > margin)
    pinned = ((x == 0) & (l1 > 0)) | (x <= low) | (x >= high)
    return ~pinned | rises | falls, np.where(x == 0, 1.0 * rises - falls, np.sign(x))


def _preconditioner(root: Root, free: np.ndarray) -> Callable[[Vector], Vector]:
    if isinstance(root, LowRankRoot) or free.all():
        return lambda residual: root.to_x(root.gradient_to_z(residual[None]))[0] * free
    assert isinstance(root, FullRoot)
    upper = np.linalg.qr(root.root[:, free], mode="r")

    def solve(residual: Vector) -> Vector:
        step = np.zeros(len(free))
        if free.any():
            step[free] = scipy.linalg.cho_solve((upper, False), residual[free])
        return step

    return solve


class _Solver(NamedTuple):
    """Conjugate gradients, on the free coordinates."""

    curvature: Curvature
    free: np.ndarray
    precondition: Callable[[Vector], Vector]
    noise: float

    def solve(
        self,
        step: Vector,
        residual: Vector,
        rest_is_small: Callable[[Vector], bool],
        measure: Callable[[Vector], float],
        too_far: float,
    ) -> tuple[Vector, bool]:
        direction = self.precondition(residual)
        energy = residual @ direction
        enough = max(1e-16 * energy, self.noise**2)
        for count in range(_MOST_PRODUCTS):
            if energy <= enough or (count and rest_is_small(residual)):
                return step, True
            if count > 1 and not measure(step) <= too_far:
                break
            bent = self.curvature.times(direction) * self.free
            if not direction @ bent > 0:
                return step + direction, False
            length = energy / (direction @ bent)
            step, residual = step + length * direction, residual - length * bent
            preconditioned, earlier = self.precondition(residual), energy
            energy = residual @ preconditioned
            direction = preconditioned + energy / earlier * direction
        return step, False
