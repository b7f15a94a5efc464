"""A linear model's solver, whether it reached the optimum, and what to try if it did not."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lead_jax._app.jobs import recipes
from lead_jax._app.jobs.job import Job
from lead_jax._app.jobs.spec import Spec
from lead_jax._glm.objective import Objective, Penalty, Share
from lead_jax._glm.solver import Solver
from lead_jax._pooling.contract import OpenPool
from lead_jax._pooling.memory import LocalPool
from lead_jax._problems.problem import Linear
from lead_jax.base import PyTree

FELL_SHORT = 3  # The exit status of a result that is partial, diverged or not at the optimum.
TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
# The stable learning rate times L. The other methods take 1.
_RATES = {"dgd": 0.5, "extra": 0.5, "gradient_tracking": 0.2, "beer": 0.1, "push_pull": 0.1}
_INEXACT = (
    *("dgd", "choco_sgd", "deep_squeeze", "qdgd", "sgp", "power_gossip", "quasi_global"),
    *("diloco", "fed_avg", "noloco", "sparse_loco"),
)


def objective_of(
    spec: Spec, linear: Linear, own: Iterable[int], pool: OpenPool, agents: int, rows: float
) -> Objective:
    """Over the `rows` of all `agents`. Of `linear.shares`, this process holds its `own`."""
    outputs, (low, high) = linear.family.outputs, spec.box or (-np.inf, np.inf)

    def coordinates(of_weights: float | np.ndarray, of_bias: float) -> np.ndarray:
        return np.append(np.broadcast_to(of_weights, linear.inputs), of_bias).repeat(outputs)

    free = np.inf if linear.has_bias else 0.0
    penalty = Penalty(
        coordinates(linear.l2, 0.0) + (spec.weight_decay or 0.0) / linear.scale,
        coordinates((spec.l1 or 0.0) / linear.scale, 0.0),
        coordinates(low, -free),
        coordinates(high, free),
    )
    shares = {agent: Share(*linear.shares.load(agent), agents / rows) for agent in own}  # type: ignore[call-arg]
    return Objective(shares, agents, linear.inputs, linear.family, penalty, pool)


def solver_for(job: Job, method: str, own: Iterable[int]) -> Solver | None:
    if (linear := job.problem.linear) is None:
        return None
    spec, agents, pool = job.spec, job.topology.agents, LocalPool(over_processes=True)
    objective = objective_of(spec, linear, own, pool, agents, sum(linear.shares.counts))
    tolerance = spec.tolerance or TOLERANCES[job.settings["dtype"]]
    patience, every = 1000, job.recipe.every or 1
    if job.preconditions(method):  # A change takes about 1/(γλ₊) rounds to cross the graph.
        optimizer = recipes.make_optimizer(method, job.topology, job.recipe_for(method))
        mixing = recipes.mixing_of(optimizer)
        gamma = mixing.get("gamma", 1) * mixing.get("dual_rate", 1)
        gap = 1 / agents**2 if job.topology.directed else job.topology.spectrum().least_positive
        patience = max(patience, int(20 * every / ((gap or 1) * gamma)), 20 * agents)
    rate, noisy = _RATES.get(method, 1.0) / every, job.batch_size is not None and not spec.svrg
    decay = job.recipe.weight_decay
    return Solver(objective, tolerance, decay, job.batch_size, noisy, rate, patience)


def centred(model: PyTree, spec: Spec) -> PyTree:
    """Softmax is blind to a shift of all biases. Of those models, take the one whose mean is 0."""
    shifts = np.ndim(model["bias"]) and not spec.weight_decay
    return model | {"bias": model["bias"] - model["bias"].mean()} if shifts else model


def advice(job: Job, method: str, solver: Solver, steps: int) -> str:
    if method in _INEXACT:
        cure = "Such a method stalls where the agents' data differ. Use lead."
    elif solver.noisy:
        cure = "Mini-batches leave noise. Try --batch-size full --learning-rate auto."
    elif job.kind == "synthetic":
        cure = "Try more --steps."
    elif not job.preconditions(method):
        cure = "Try --learning-rate auto in a new run, or more --steps."
    else:
        return shortfall(solver, steps == job.steps)
    return shortfall(solver, False, cure)


def shortfall(solver: Solver, out_of_steps: bool, cure: str | None = None) -> str:
    objective = solver.objective
    if out_of_steps:
        cure = "Give it more --steps, or leave them out."
    elif cure is None and not (objective.family.is_quadratic or objective.penalty.l2.any()):
        cure = "Where the classes can be separated there is none. Try --l2 1e-4."
    cure = cure or "It stopped getting nearer. Try --standardize, a larger --l2 or --tolerance."
    return f"did not come within {solver.tolerance:g} of the optimum. {cure}"


def status_of(spec: Spec, rows: Iterable[Mapping[str, Any]], aims_at_optimum: bool) -> int:
    """The exit status. A run with a fixed number of steps was not asked to converge."""
    must_converge = spec.tolerance is not None or (aims_at_optimum and spec.steps is None)
    short = (r["status"] != "ok" or (must_converge and r.get("converged") is False) for r in rows)
    return FELL_SHORT if any(short) else 0
