"""A model, its loss and its data, ready to train."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lead_jax._glm.families import Family
from lead_jax._problems.sparse_rows import padded
from lead_jax._training.state import Measures, Setup, State, init_state
from lead_jax.data._dataset import Matrix
from lead_jax.data._shares import Shares

Scores = Callable[[Any, Any], jax.Array]


class Linear(NamedTuple):
    """What the solver needs of a linear model."""

    shares: Shares  # (features, labels), dense or sparse.
    inputs: int
    family: Family
    l2: float | np.ndarray  # One for all weights, or one for each input.
    scale: float = 1.0  # The problem's loss, over the solver's.
    has_bias: bool = True


@dataclasses.dataclass(frozen=True)
class Problem:
    loss_fn: Any  # A function of the parameters and a batch, or the result of `private`.
    params: Any
    shares: Shares
    scores: Scores | None = None  # (params, features) to a score for each class, or a number.
    optimum: Any = None
    test: tuple[Matrix, np.ndarray] | None = None
    smoothness: Callable[[int | None], float] | None = None  # L, for a batch size.
    penalized: Any = True  # The leaves on which a prox acts.
    description: dict[str, Any] = dataclasses.field(default_factory=dict)  # Saved with the model.
    linear: Linear | None = None
    validation: tuple[Matrix, np.ndarray] | None = None
    measure: str | None = None  # Where `scores` gives each example's own, their name.
    evaluated: int | None = None  # The examples of each agent on which the curve's loss is taken.
    measures: Measures = dataclasses.field(default_factory=Measures)
    solve: Callable[[], Any] | None = None  # Gives the optimum, by the user's own solver.

    def start(self, optimizer: Any, **options: Any) -> State:
        state = init_state(self.loss_fn, self.params, self.shares, optimizer, **options)
        return dataclasses.replace(state, _setup=self.measured(state._setup))

    def measured(self, setup: Setup) -> Setup:
        return dataclasses.replace(setup, evaluated=self.evaluated, measures=self.measures)

    def tested(self, params: Any, on: str = "test") -> tuple[str, float] | None:
        """The name and value of the model's score on the test or validation set, if it has one."""
        if (held := getattr(self, on)) is None or self.scores is None:
            return None
        if self.measure:
            return self.measure, float(in_batches(self.scores, params, held[0]).mean())
        return score(self.scores, params, held, "classes" in self.description)


def score(
    scores: Scores, params: Any, test: tuple[Matrix, np.ndarray], classify: bool
) -> tuple[str, float]:
    found, labels = in_batches(scores, params, test[0]), test[1]
    if classify:
        return "accuracy", float(np.mean(found.argmax(axis=1) == labels))
    return "rmse", float(np.sqrt(np.mean(np.square(found.reshape(labels.shape) - labels))))


def in_batches(scores: Scores, params: Any, features: Matrix) -> np.ndarray:
    compiled, params = jax.jit(scores), jax.device_put(params)
    batches = (features[start : start + 250] for start in range(0, features.shape[0] or 1, 250))
    if not isinstance(features, np.ndarray):
        width = int(np.diff(features.indptr).max(initial=1))
        batches = (padded(rows, width) for rows in batches)
    return np.concatenate([compiled(params, batch) for batch in batches])
