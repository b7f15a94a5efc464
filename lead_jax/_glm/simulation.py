"""A simulation's agents, as the review loop sees them: it reads and changes their `State`."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from lead_jax._glm.distance import Estimate
from lead_jax._glm.metric import Metric, flatten, unflatten
from lead_jax._glm.objective import Objective, Vector
from lead_jax._glm.solver import Restart, Review, Solver
from lead_jax._pooling.memory import LocalPool
from lead_jax._training import pooling
from lead_jax._training.loop import History, current_step
from lead_jax._training.state import State
from lead_jax.base import PyTree


@dataclasses.dataclass
class Simulation:
    """
    Attributes:
        run: Takes a state to a step.
        save: Is given the state from before the last review, which a resumed run repeats.
    """

    state: State
    history: History
    objective: Objective
    run: Callable[[State, History, int], tuple[State, History]]
    save: Callable[[State, History], None]

    @property
    def step(self) -> int:
        return current_step(self.state)

    @property
    def blew_up(self) -> bool:
        return self.history.status == "diverged"

    @property
    def metric(self) -> Metric | None:
        return _metric(self.state) if self.step else None

    def mean(self) -> Vector:
        return _mean(self.objective, self.state)

    def adopt(self, review: Review, last: bool) -> None:
        if last:
            self.save(self.state, self.history)
        state, pool = with_metric(self.state, review.metric), self.objective.pool
        if review.restart:
            state = _restarted(state, review.restart, review.metric)
        assert isinstance(pool, LocalPool)
        self.state, pool.message_bytes = pooling.count_pooled(state, pool.message_bytes), 0
        if last:
            sent = np.append(self.history["bytes_sent"][:-1], self.state.bytes_sent)
            curves = {**self.history.curves, "bytes_sent": sent}
            self.history = History(curves, evaluation_bytes=self.history.evaluation_bytes)

    def advance(self, to_step: int) -> None:
        self.state, self.history = self.run(self.state, self.history, to_step)


def judge(solver: Solver, state: State) -> Estimate:
    with np.errstate(all="ignore"):
        metric = None if state._metric is None else _metric(state)
        return solver.judge(_mean(solver.objective, state), metric)


def with_metric(state: State, metric: Metric) -> State:
    dtype = state.params["weights"].dtype
    typed = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), metric)
    return dataclasses.replace(state, _metric=pooling.everywhere(state, typed))


def _mean(objective: Objective, state: State) -> Vector:
    own = pooling.own_rows(state.params)
    if not isinstance(own, dict):  # The paper's regression has no bias.
        own = {"weights": own, "bias": np.zeros(len(own))}
    mean = objective.pool.sum("the model", flatten(own).astype(np.float64)) / objective.agents
    return objective.snapped(mean, own["weights"].dtype)


def _metric(state: State) -> Metric:
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0), float), state._metric)


def _restarted(state: State, restart: Restart, metric: Metric) -> State:
    def rows(of_agent: Callable[[int], Vector]) -> PyTree:
        return pooling.by_agent(
            state, lambda agents: unflatten(np.stack(list(map(of_agent, agents))), state.params)
        )

    duals = rows(lambda agent: metric.root.gradient_to_z(restart.excess[agent][None])[0])
    return pooling.restarted(state, rows(lambda _: restart.model), duals)
