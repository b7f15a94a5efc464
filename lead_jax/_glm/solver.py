"""Between periods of steps: test the mean model, and keep the preconditioner fit for it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from lead_jax._glm import distance, roots
from lead_jax._glm.metric import Metric, Progress
from lead_jax._glm.objective import Objective, Vector

_LEAST_DAMPING = 1e-12
_LOSS_MAY_RISE = 1.001  # Compression adds noise. A period that raises the loss more is undone.
_DAMPING_AFTER_A_RISE = (
    30  # A refresh keeps a twentieth of the damping, so this more than undoes one.
)
_CLEAR_FALL = (
    0.9  # Far from the optimum the distance is unreliable, so such a loss counts as progress.
)
_MOST_MISFIT = 1.5  # A step is stable up to a misfit of 2. P is formed again before it gets there.


class Restart(NamedTuple):
    """All agents go to one model, and each dual to the mean gradient less the agent's own."""

    model: Vector
    excess: dict[int, Vector]


class Review(NamedTuple):
    metric: Metric
    loss: float
    restart: Restart | None = None
    finished: bool = False  # Converged, or no longer getting nearer.


def patience_on_a_ring(agents: int) -> int:
    """A ring mixes slowest, in steps that grow with the square of its size."""
    return max(Solver.patience, 4 * agents**2)


@dataclasses.dataclass(frozen=True)
class Solver:
    """Everything it learns of other agents comes through the objective's pool.

    Attributes:
        noisy: The gradients' noise does not vanish at the optimum.
        rate: The method's stable learning rate, times L.
        patience: The steps in which the distance must halve.
    """

    objective: Objective
    tolerance: float
    decay: float = 0.0
    batch_size: int | None = None
    noisy: bool = False
    rate: float = 1.0
    patience: int = 1000

    def blank(self) -> Metric:
        zeros, penalty = np.zeros(self.objective.size), self.objective.penalty
        far = np.finfo(np.float32).max  # A checkpoint holds no infinity.
        bounds = penalty._replace(low=penalty.low.clip(-far), high=penalty.high.clip(max=far))
        progress = Progress(zeros, 1.0, 0.05, zeros, far, far, np.array([0, far, far]))
        prox = None if penalty.is_smooth else bounds
        return Metric(*roots.blank(self.objective), self.decay, prox, progress)

    def begin(self, x: Vector | None = None) -> Metric:
        return self._formed(self.blank(), np.zeros(self.objective.size) if x is None else x, 1.0)

    def can_retreat(self, metric: Metric | None) -> bool:
        """Whether more damping could cure a blow-up. With all of it, the cause is not P."""
        return metric is not None and bool(metric.progress.damping < 1)

    @np.errstate(all="ignore")
    def judge(self, x: Vector, metric: Metric | None = None) -> distance.Estimate:
        root: roots.Root
        if metric is not None:
            root, standard = metric.root, metric.standard
        else:
            curvature = self.objective.curvature(x, _LEAST_DAMPING)
            root = standard = roots.diagonal_root(curvature)
            if self.objective.size <= roots.FULL_UP_TO:
                root = roots.root_of(curvature, standard)
        gradient = self.objective.loss_and_gradients(x)[1]
        return distance.estimate(self.objective, x, gradient, root, standard, self.tolerance)

    def review(self, metric: Metric, x: Vector, step: int, blew_up: bool = False) -> Review:
        objective, progress = self.objective, metric.progress
        loss, gradient, own = objective.loss_and_gradients(np.nan_to_num(x))
        if self.can_retreat(metric) and (blew_up or not loss < _LOSS_MAY_RISE * progress.best_loss):
            metric = metric._replace(progress=progress._replace(caution=progress.caution**0.5))
            loss, gradient, own = objective.loss_and_gradients(progress.best)
            damping = min(1, _DAMPING_AFTER_A_RISE * progress.damping)
            metric = self._formed(metric, progress.best, damping)
            return Review(metric, loss, _restart(progress.best, gradient, own))

        standard = metric.standard
        found = distance.estimate(objective, x, gradient, metric.root, standard, self.tolerance)
        since, far, high = progress.milestone
        if found.distance < far / 2 or loss < _CLEAR_FALL * high:
            since, far, high = step, min(far, found.distance), loss
        slower = found.distance > progress.distance / (2 if self._focuses else 1)
        progress = progress._replace(
            distance=min(found.distance, 1e30), milestone=np.array([since, far, high])
        )
        if loss < progress.best_loss:
            progress = progress._replace(best=x, best_loss=loss)
        metric = metric._replace(progress=progress)
        finished = found.converged or step - since >= self.patience
        # P is kept for least squares, whose Hessian never changes, and with mini-batches, whose
        # noise would pass for a change of curvature.
        fixed = (objective.family.is_quadratic and not self._focuses) or self.noisy
        if (
            finished
            or fixed
            or not (slower or self._misfit(progress, x, found.step) > _MOST_MISFIT)
        ):
            return Review(metric, loss, None, finished)
        metric = self._formed(metric, x, max(progress.damping * progress.caution, _LEAST_DAMPING))
        return Review(metric, loss, _restart(x, gradient, own))

    @property
    def _focuses(self) -> bool:
        """Whether P depends on which weights the prox holds still, as in `roots.focused`."""
        return self.objective.size > roots.FULL_UP_TO and not self.objective.penalty.is_smooth

    def _misfit(self, progress: Progress, x: Vector, way: Vector) -> float:
        """The factor by which P misjudges the curvature on the way to the optimum."""
        both = self.objective.curvature(x), self.objective.curvature(*progress[:2])
        now, then = self.objective.mean(
            "the curvature along the last steps",
            lambda i, _: np.array([way @ c.own(i, way) for c in both]),
        )
        return max(now / then, then / now) if min(now, then) > 0 else math.inf

    def _formed(self, metric: Metric, x: Vector, damping: float) -> Metric:
        curvature = self.objective.curvature(x, damping)
        standard = roots.diagonal_root(curvature)
        root = roots.root_of(curvature, standard)
        if self._focuses:
            gradient = self.objective.loss_and_gradients(x)[1]
            root = roots.focused(standard, self.objective, x, gradient)
        root = root.slowed((roots.steepest(curvature, root, self.batch_size) or 1) / self.rate)
        progress = metric.progress._replace(anchor=x, damping=damping)
        return metric._replace(root=root, standard=standard, progress=progress)


def _restart(x: Vector, gradient: Vector, own: dict[int, Vector]) -> Restart:
    return Restart(x, {agent: gradient - g for agent, g in own.items()})
