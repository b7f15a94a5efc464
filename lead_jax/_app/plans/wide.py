"""A plan's wide model, by LEAD and `run`'s review loop. Its models and its sums are open."""

import functools
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from lead_jax import data, topology
from lead_jax._analysis.design import Stop
from lead_jax._analysis.fitting import WideSolver
from lead_jax._app.jobs import convergence, job
from lead_jax._glm import review
from lead_jax._glm.families import Family
from lead_jax._glm.likelihoods import Rows
from lead_jax._glm.objective import Objective, Penalty, Share
from lead_jax._glm.simulation import Simulation, with_metric
from lead_jax._glm.solver import Solver, patience_on_a_ring
from lead_jax._pooling.contract import OpenPool
from lead_jax._pooling.memory import LocalPool
from lead_jax._problems.linear_models import linear_model
from lead_jax._training.loop import History, current_step, run
from lead_jax._training.state import State
from lead_jax.algorithms.lead import lead

if TYPE_CHECKING:
    from lead_jax._federation.masking import MaskedPool


def simulated(shares: Sequence[Rows], family: Family, penalty: Penalty) -> np.ndarray:
    def advance(state: State, history: History, to_step: int) -> tuple[State, History]:
        steps = to_step - current_step(state)
        return run(state, jax.random.key(0), steps, every=review.PERIOD, history=history)

    shares = [share for share in shares if len(share.y)]
    solver = _solver(shares, family, penalty, LocalPool())
    classes = None if family.is_quadratic else max(2, family.outputs)
    with jax.enable_x64():
        own = data.shares([(share.x, share.y) for share in shares])
        problem = linear_model(own, solver.objective.inputs, classes, penalty.l2[0], float)
        state = with_metric(problem.start(lead(1.0, topology.ring(len(shares)))), solver.blank())
        return _solved(
            solver, Simulation(state, History({}), solver.objective, advance, lambda *_: None)
        )


def between(masked: "MaskedPool") -> WideSolver:
    from lead_jax._federation.agents import LinkedAgents
    from lead_jax._federation.learner import Learner
    from lead_jax._federation.pool import RemotePool

    numbers = itertools.count()

    @functools.cache
    def learner(size: int) -> Learner:
        return Learner(lead(1.0, topology.ring(1)), [np.zeros(size)])

    def solve(shares: Sequence[Rows], family: Family, penalty: Penalty) -> np.ndarray:
        pool = RemotePool(masked.node, f"/{next(numbers)}")
        masked.check()
        solver = _solver(shares, family, penalty, pool)
        size = solver.objective.size
        with jax.enable_x64():
            agents = LinkedAgents(
                pool, solver.objective, learner(size), np.zeros(size), 0, lambda _: None
            )
            try:
                return _solved(solver, agents)
            finally:
                agents.close()

    return solve


def _solver(shares: Sequence[Rows], family: Family, penalty: Penalty, pool: OpenPool) -> Solver:
    sizes = (np.array([1, len(share.y)]) for share in shares)
    agents, rows = pool.sum("the number of sites and of rows", sizes)
    own = {i: Share(share.x, share.y, agents / rows) for i, share in enumerate(shares)}
    objective = Objective(own, int(agents), shares[0].x.shape[1], family, penalty, pool)
    return Solver(
        objective, convergence.TOLERANCES["float64"], patience=patience_on_a_ring(int(agents))
    )


def _solved(solver: Solver, agents: review.Agents) -> np.ndarray:
    review.solve(solver, agents, job.MOST_STEPS, stop_early=True)
    if agents.blew_up or not solver.judge(x := agents.mean(), agents.metric).converged:
        raise Stop("LEAD did not reach the optimum. Give a larger penalty.")
    return x
