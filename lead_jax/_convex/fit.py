"""The solver's side of a run: it reads the agents' state, and writes its decisions into it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax.experimental import multihost_utils

from lead_jax._convex.distance import Estimate
from lead_jax._convex.metric import Metric, flatten, unflatten
from lead_jax._convex.objective import Vector
from lead_jax._convex.solver import Restart, Solver
from lead_jax._training import pooling
from lead_jax._training.loop import current_step
from lead_jax._training.state import State
from lead_jax.base import PyTree


@dataclasses.dataclass
class TreePool:
    """Values go up a spanning tree of the graph, and the result comes back down."""

    message_bytes: int = 0  # On each link of the tree and in each direction, not yet counted.

    def sum(self, values: Iterable[PyTree]) -> np.ndarray:
        return self._combine(np.add, values)

    def max(self, values: Iterable[PyTree]) -> np.ndarray:
        return self._combine(np.maximum, values)

    def _combine(self, operation: np.ufunc, values: Iterable[PyTree]) -> np.ndarray:
        total = np.asarray(functools.reduce(operation, values), np.float64)
        self.message_bytes += total.nbytes
        if jax.process_count() == 1:
            return total
        with jax.enable_x64():
            return operation.reduce(multihost_utils.process_allgather(total))


@dataclasses.dataclass(frozen=True)
class Fit:
    solver: Solver
    pool: TreePool

    def prepared(self, state: State) -> State:
        """With room for the preconditioner, which a checkpoint or the first review fills."""
        return self._with(state, self.solver.blank())

    def review(self, state: State, blew_up: bool = False) -> tuple[State, bool]:
        """The state from which to go on, and whether more steps would be of no use."""
        self.pool.message_bytes, finished = 0, False
        if (step := current_step(state)) == 0:
            state = self._with(state, self.solver.begin())
        else:
            with np.errstate(all="ignore"):
                review = self.solver.review(_metric(state), self._mean(state), step, blew_up)
            state, finished = self._with(state, review.metric), review.finished
            if review.restart:
                state = _restarted(state, review.restart, review.metric)
        return pooling.count_pooled(state, self.pool.message_bytes), finished

    def can_retreat(self, state: State) -> bool:
        return self.solver.can_retreat(_metric(state))

    def judge(self, state: State) -> Estimate:
        with np.errstate(all="ignore"):
            metric = None if state._metric is None else _metric(state)
            return self.solver.judge(self._mean(state), metric)

    def _mean(self, state: State) -> Vector:
        own, objective = pooling.own_rows(state.params), self.solver.objective
        if not isinstance(own, dict):  # The paper's regression has no bias.
            own = {"weights": own, "bias": np.zeros(len(own))}
        mean = self.pool.sum(flatten(own).astype(np.float64)) / objective.agents
        return objective.snapped(mean, own["weights"].dtype)

    def _with(self, state: State, metric: Metric) -> State:
        dtype = state.params["weights"].dtype
        typed = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), metric)
        return dataclasses.replace(state, _metric=pooling.everywhere(state, typed))


def _metric(state: State) -> Metric:
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0), float), state._metric)


def _restarted(state: State, restart: Restart, metric: Metric) -> State:
    def rows(of_agent: Callable[[int], Vector]) -> PyTree:
        return pooling.by_agent(
            state, lambda agents: unflatten(np.stack(list(map(of_agent, agents))), state.params)
        )

    duals = rows(lambda agent: metric.root.gradient_to_z(restart.excess[agent][None])[0])
    return pooling.restarted(state, rows(lambda _: restart.model), duals)
