"""A class for each likelihood. Scores have a row for each example, and a column for each output."""

import abc
import dataclasses

import numpy as np
from scipy import special

_TINY = 1e-300  # Keeps a curvature above zero where the model is sure.


class Family(abc.ABC):
    """
    Attributes:
        outputs: The scores of one example.
        steepest: The greatest curvature of the loss in its scores.
        is_quadratic: Whether the curvature is the same for every model.
    """

    outputs: int = 1
    steepest: float
    is_quadratic: bool = False

    @abc.abstractmethod
    def curvature(self, scores: np.ndarray) -> np.ndarray:
        """What decides each row's curvature, in the form that `curvature_times` takes."""

    @abc.abstractmethod
    def mean(self, scores: np.ndarray) -> np.ndarray:
        """The inverse of the link function: each row's expected outcome."""

    @abc.abstractmethod
    def losses(self, scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's loss, and its slopes in the scores."""

    @abc.abstractmethod
    def curvature_times(self, at: np.ndarray, changes: np.ndarray, damping: float) -> np.ndarray:
        """The change of each row's slopes, for changes of its scores along the last axis.

        `damping` moves the curvature by that share towards its bound over all models.
        """

    def row_weights(self, at: np.ndarray, damping: float) -> np.ndarray:
        """Each row's curvature as one number, in a column."""
        return self.curvature_times(at, np.ones((len(at), 1, 1)), damping)[:, 0]


class Gaussian(Family):
    steepest, is_quadratic = 1.0, True

    def mean(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def curvature(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def losses(self, scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.square(scores - labels[:, None]) / 2, scores - labels[:, None]

    def curvature_times(self, at: np.ndarray, changes: np.ndarray, damping: float) -> np.ndarray:
        return changes


class Binomial(Family):
    steepest = 0.25

    def mean(self, scores: np.ndarray) -> np.ndarray:
        return special.expit(scores)

    def curvature(self, scores: np.ndarray) -> np.ndarray:
        return special.expit(scores) * special.expit(-scores)  # p(1 - p), with no cancellation.

    def losses(self, scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sign = 1 - 2.0 * labels[:, None]
        return np.logaddexp(0, sign * scores), sign * special.expit(sign * scores)

    def curvature_times(self, at: np.ndarray, changes: np.ndarray, damping: float) -> np.ndarray:
        return ((1 - damping) * at[:, :, None] + damping * self.steepest + _TINY) * changes


class Poisson(Family):
    """Its loss is half the deviance. The curvature has no bound, so only Newton's steps take it."""

    steepest = np.inf

    def mean(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(scores)

    def curvature(self, scores: np.ndarray) -> np.ndarray:
        return self.mean(scores)

    def losses(self, scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts, means = labels[:, None], np.exp(scores)
        return special.xlogy(counts, counts) - counts * scores + means - counts, means - counts

    def curvature_times(self, at: np.ndarray, changes: np.ndarray, damping: float) -> np.ndarray:
        return at[:, :, None] * changes


@dataclasses.dataclass
class Multinomial(Family):
    outputs: int
    steepest = 0.5  # Böhning's bound, of 1992.

    def mean(self, scores: np.ndarray) -> np.ndarray:
        return special.softmax(scores, axis=1)

    def curvature(self, scores: np.ndarray) -> np.ndarray:
        return self.mean(scores)

    def losses(self, scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        true, slopes = (np.arange(len(labels)), labels), self.mean(scores)
        slopes[true] = 0
        slopes[true] = -slopes.sum(axis=1)  # Unlike p - 1, this keeps its digits as p nears 1.
        return special.logsumexp(scores - scores[true][:, None], axis=1), slopes

    def curvature_times(self, at: np.ndarray, changes: np.ndarray, damping: float) -> np.ndarray:
        if changes.shape[2] > self.outputs:  # For many changes, each row's own matrix is cheaper.
            return self.curvature_times(at, np.eye(self.outputs)[None], damping) @ changes
        chances = at[:, :, None]
        here = chances * (changes - (chances * changes).sum(axis=1, keepdims=True))
        bound = self.steepest * (changes - changes.mean(axis=1, keepdims=True))
        return (1 - damping) * here + damping * bound

    def row_weights(self, at: np.ndarray, damping: float) -> np.ndarray:
        trace = 1 - np.square(at).sum(axis=1, keepdims=True)
        return (1 - damping) * trace / (self.outputs - 1) + damping * self.steepest + _TINY


def family_for(classes: int | None) -> Family:
    return Gaussian() if not classes else Binomial() if classes == 2 else Multinomial(classes)
