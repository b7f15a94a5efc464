"""A model, its loss and its data, ready to train."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lead_jax.data._shares import Shares
from lead_jax.simulation.state import State, init_state

Scores = Callable[[Any, Any], jax.Array]


@dataclasses.dataclass(frozen=True)
class Problem:
    loss_fn: Callable[..., jax.Array]
    params: Any
    shares: Shares
    scores: Scores | None = None  # (params, features) to a score for each class, or a number.
    optimum: Any = None
    test: tuple[np.ndarray, np.ndarray] | None = None  # Only for classifiers.
    smoothness: Callable[[int | None], float] | None = None  # L, for a batch size.
    penalized: Any = True  # The leaves on which a prox acts.
    description: dict[str, Any] = dataclasses.field(default_factory=dict)  # Saved with the model.

    def start(self, optimizer: Any, **options: Any) -> State:
        return init_state(self.loss_fn, self.params, self.shares, optimizer, **options)

    def accuracy(self, params: Any) -> float | None:
        if self.test is None or self.scores is None:
            return None
        features, labels = self.test
        return float(np.mean(in_batches(self.scores, params, features).argmax(axis=1) == labels))


def in_batches(scores: Scores, params: Any, features: np.ndarray) -> np.ndarray:
    compiled, params = jax.jit(scores), jax.device_put(params)
    starts = range(0, len(features), 250)
    return np.concatenate([compiled(params, features[start : start + 250]) for start in starts])
